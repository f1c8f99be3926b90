"""What a run has to say: notes on what it did, and warnings."""

import sys
import warnings
from collections.abc import Callable

_WARNING = "warning: "
_OWN_FRAMES = "ihqsp.", "contextlib"


class Message(str):
    """One line, as the command prints it. Its `code` names its kind, and never changes."""

    code = ""

    @property
    def is_warning(self) -> bool:
        return self.startswith(_WARNING)


Notify = Callable[[Message], None]


def note(code: str, text: str, is_warning: bool = False) -> Message:
    """Every code is listed in docs/data/messages.csv."""
    message = Message(_WARNING * is_warning + text)
    message.code = code
    return message


def warning(code: str, text: str) -> Message:
    return note(code, text, is_warning=True)


def warn(message: Message) -> None:
    """Pass a warning to `warnings`, from the caller's own line. A note is left out."""
    if message.is_warning:
        level, frame = 1, sys._getframe()
        while frame.f_back and frame.f_globals.get("__name__", "").startswith(_OWN_FRAMES):
            level, frame = level + 1, frame.f_back
        warnings.warn(message.removeprefix(_WARNING), stacklevel=level)
