"""The changes that a message advises. Messages name them as a user would type them."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ihqsp.engine.scanner import Scanner

Changes = dict[str, Any]  # of options, and under "scanner", of a scanner's fields
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_SWITCHES = "reverse|align|metal|remove-rings|intensity|line-integrals"


def _times(name: str, factor: float, scanner: Scanner) -> Changes:
    return {"scanner": {name: np.multiply(getattr(scanner, name), factor).tolist()}}


_FORMS: dict[str, Callable[[re.Match[str], Any], Changes]] = {
    rf"--({_SWITCHES})\b": lambda found, _: {found[1].replace("-", "_"): True},
    rf"--(center|roll|strength|beam-hardening|every|bin)[ =](auto|{_NUMBER})": lambda found, _: {
        found[1].replace("-", "_"): found[2]
    },
    r"--layout ([a-z]+(?:,[a-z]+)+)": lambda found, _: {"layout": found[1]},
    "--scanner parallel": lambda *_: {"scanner": {"beam": "parallel"}},
    rf'[Ss]et ([a-z_]+) = ({_NUMBER}|"[a-z-]+")': lambda found, _: {
        "scanner": {found[1]: json.loads(found[2])}
    },
    "without reversing it": lambda *_: {"reverse": False},
    "give auto as the cell": lambda *_: {"center": "auto"},
    "give auto as the roll": lambda *_: {"roll": "auto"},
    "leave out --intensity": lambda *_: {"intensity": False},
    r"negate (feed_mm_per_turn|heights_mm|tilt_deg)": lambda found, used: _times(
        found[1], -1, used
    ),
    rf"add ({_NUMBER}) to (center_offset_rows)": lambda found, used: {
        "scanner": {found[2]: round(used.center_offset_rows + float(found[1]), 3)}
    },
}


def advice_in(text: str, settings: Mapping[str, Any], scanner: Scanner | None) -> Iterator[Changes]:
    """Those that would change something, in the message's order."""
    matches = [(found, form) for form in _FORMS for found in re.finditer(form, text)]
    seen = []
    for found, form in sorted(matches, key=lambda pair: pair[0].start()):
        changes = _FORMS[form](found, scanner)
        ((name, value),) = changes.items()
        is_new = (
            value.keys() <= Scanner.model_fields.keys()
            if name == "scanner"
            else _differs(value, settings.get(name))
        )
        if is_new and changes not in seen:
            seen.append(changes)
            yield changes


def caption_of(changes: Changes) -> str:
    ((name, value),) = changes.items()
    if name == "scanner":
        ((name, value),) = value.items()
        return f"negate {name}" if isinstance(value, list) else f"{name} = {json.dumps(value)}"
    flag = f"--{name.replace('_', '-')}"
    return flag if value is True else f"without {flag}" if value is False else f"{flag} {value}"


def _differs(advised: Any, present: Any) -> bool:
    try:
        return float(advised) != float(present)
    except (TypeError, ValueError):
        return bool(advised != present)
