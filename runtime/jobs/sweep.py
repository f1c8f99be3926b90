"""`--sweep`: one slice over the values of one option, side by side."""

from dataclasses import dataclass, fields, replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime import rules
from ihqsp.runtime.draw.notebook import as_html
from ihqsp.runtime.draw.sheet import panel, save_picture, sheet, window_of
from ihqsp.runtime.methods import is_direct
from ihqsp.runtime.options import MethodOptions, Options, ScanOptions
from ihqsp.runtime.read.metadata import given_fields

MOST_VALUES = 36
_WHOLE_JOB = "report", "uncertainty", "record", "profile", "resume", "format", "bits"


def variants_of(options: Options) -> dict[str, Options]:
    """The options for each value, by its caption. They write nothing."""
    name, _, text = (word.strip() for word in (options.sweep or "").partition("="))
    name = {"lambda": "lam"}.get(name := name.strip("-").replace("-", "_"), name)
    known = {one.name: one for kind in (ScanOptions, MethodOptions) for one in fields(kind)}
    known |= {one.name: one for one in fields(Options) if one.name in ("strength", "metal")}
    if not text or name == "slices" or name not in (*known, *Scanner.model_fields):
        raise InputError(
            f"--sweep {options.sweep} should name an option or a scanner's field, and its values, "
            "such as center=33:37:0.5 or method=fbp,net"
        )
    if others := [one for one in _WHOLE_JOB if getattr(options, one)]:
        raise InputError(f"--sweep only draws a picture; leave out --{others[0]}")
    plain, variants = replace(options, sweep=None, output=None, window=None), {}
    for word in _values(text):
        change: dict[str, Any] = {name: word}
        if name not in known:
            change = {"scanner": given_fields(options) | {name: _number_or(word)}}
        elif known[name].metadata["rule"] is rules.SWITCH:
            change = {name: {"on": True, "1": True, "off": False, "0": False}.get(word, word)}
        variant = replace(plain, **change)
        if name == "method" and is_direct(word):  # beside methods that take these
            variant = replace(variant, strength=1, detail=None)
        variants[f"{name} = {word}"] = variant
    return variants


def _values(text: str) -> list[str]:
    """A range holds both its ends."""
    words = [word.strip() for word in text.split(",")]
    if len(words) == 1 and ":" in text:
        try:
            first, last, step = map(Decimal, [*text.split(":"), "1"][: max(3, text.count(":") + 1)])
            count = int((last - first) / step // 1) + 1
        except (ValueError, ArithmeticError):
            raise InputError(f"--sweep needs a range such as 33:37:0.5, got {text}") from None
        words = [f"{first + index * step:f}" for index in range(min(count, MOST_VALUES + 1))]
    if not 1 <= len(words) <= MOST_VALUES:
        raise InputError(f"--sweep takes 1 to {MOST_VALUES} values; check the step of {text}")
    return words


def _number_or(word: str) -> float | str:
    try:
        return float(word)
    except ValueError:
        return word


@dataclass(frozen=True, repr=False)
class Sweep:
    """What `reconstruct` returns for `sweep`: a `Result` of one slice, by each value's caption."""

    results: dict[str, Any]
    options: Options

    def __repr__(self) -> str:
        return "\n".join(map(self._line, self.results))

    def _repr_html_(self) -> str:
        return as_html(self._panels(), repr(self), [])

    def save(self, path: str | Path) -> None:
        """Write the contact sheet as PNG."""
        panels = self._panels()
        save_picture(path, sheet(panels, max(3, round(len(panels) ** 0.5))))

    def _line(self, caption: str) -> str:
        result = self.results[caption]
        residual = f", residual {result.residual:.2%}" * bool(np.isfinite(result.residual))
        codes = dict.fromkeys(one.code for one in result.messages if one.is_warning)
        return caption + residual + f"; warns: {', '.join(codes)}" * bool(codes)

    def _panels(self) -> list[Image.Image]:
        images: list[Floats] = [np.asarray(one.slices)[0] for one in self.results.values()]
        if water := self.options.water:
            images = [1000 * (image / water - 1) for image in images]
        window = self.options.window or window_of(np.concatenate([x[::2].ravel() for x in images]))
        return [
            panel(self._line(c), x, window, 1) for c, x in zip(self.results, images, strict=True)
        ]
