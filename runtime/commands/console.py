"""What every command does with messages, errors and its exit status."""

import argparse
import atexit
import gc
import io
import os
import re
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any, NoReturn

from ihqsp.engine.errors import InputError

SUCCESS, FAILURE, BAD_INPUT = 0, 1, 2
_OBJECTS_PER_COLLECTION = 100_000
_CONTROL_CODES = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """A file's name or content may hold codes that a terminal would obey."""
    return _CONTROL_CODES.sub(lambda found: ascii(found[0])[1:-1], text)


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


class _PrintableStream:
    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        return int(self._stream.write(printable(text)))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def notify(message: str) -> None:
    erase_progress_bar = "\r\x1b[K" if sys.stderr.isatty() else ""
    print(erase_progress_bar + printable(message), file=sys.stderr, flush=True)


def run_command(command: Callable[[], int]) -> int:
    """Return the command's exit status. Only a fault of our own shows a traceback."""
    if "numpy" not in sys.modules:
        # BLAS does no heavy work here, and its idle threads would spin beside the kernels'.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # or it reads every package
        gc.set_threshold(_OBJECTS_PER_COLLECTION)  # imports make many objects, and no garbage
        atexit.register(gc.freeze)  # a last collection would take a twentieth of a short command
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a file's name may be in any encoding
    try:
        with _terminate_as_interrupt(), redirect_stdout(_PrintableStream(sys.stdout)):
            status = command()
            sys.stdout.flush()
            return status
    except InputError as error:
        notify(f"error: {error}")
        return BAD_INPUT
    except KeyboardInterrupt:
        notify("interrupted")
    except MemoryError:
        notify("error: out of memory. Try a smaller image or fewer views.")
    except BrokenPipeError:
        # Nobody reads any more; without this, Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return FAILURE


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Let a batch system's SIGTERM clean up as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
