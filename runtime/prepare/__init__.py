"""Corrections: plain functions of arrays, from what the detector recorded to line integrals."""

from collections.abc import Callable
from typing import Any, Literal, TypeVar

_Correction = TypeVar("_Correction", bound=Callable[..., Any])


def scope(needs: Literal["frame", "sinogram"]) -> Callable[[_Correction], _Correction]:
    """Sets a correction's `scope`. One that needs only a frame can run while the scan is taken."""

    def marked(correction: _Correction) -> _Correction:
        vars(correction)["scope"] = needs
        return correction

    return marked
