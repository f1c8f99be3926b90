"""`--metal`: the rays through metal get no weight, and the metal is added to the solved image."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.filters import Mask
from ihqsp.runtime.estimate.metal import grown, least_metal
from ihqsp.runtime.messages import Message, note, warning
from ihqsp.runtime.prepare.interpolation import bridge_cells

_ABOVE_STREAKS = 0.3  # of the densest pixel. A lighter metal is found once that one is gone
_EDGE, _REACH_PX = 0.4, 3
_MOST_METALS = 3
_LEAST_PATH_PX = 1.5  # through the metal and its margin
_MOST_HIDDEN = 0.6  # of the rays through the object


class Metal(NamedTuple):
    """What it adds to a block's slices."""

    places: NDArray[np.intp]  # flat indices
    values: Floats

    def added_to(self, slices: Floats) -> Floats:
        slices.flat[self.places] += self.values
        return slices


class MetalFinder:
    def __init__(self, threads: int | None) -> None:
        self._threads, self._hidden_shares = threads, list[float]()
        self._least: float | None = None  # each slice of a stack has its own

    def take_survey(self, plane: Scanner, rows: Floats) -> Floats:
        """All slabs share the threshold that these rows give. Returns them without their metal."""
        self._least = least_metal(Projector(plane, self._threads).fbp(rows, "hann"))
        return self._cleared(plane, rows)[0]

    def separate(self, scanner: Scanner, projections: Floats) -> tuple[Floats, Mask, Metal]:
        """The projections with stand-ins for the metal's rays, those rays, and the metal."""
        cleared, is_hidden, is_metal, least = self._cleared(scanner, projections)
        if not len(places := np.flatnonzero(is_metal)):
            return projections, is_hidden, Metal(places, np.zeros(0, np.float32))
        for row, hidden in zip(cleared, is_hidden, strict=True):
            if hidden.any():
                self._hidden_shares.append(hidden.sum() / (hidden | (row > row.max() / 20)).sum())
        own = Projector(scanner, self._threads).fbp(np.nan_to_num(projections - cleared))
        places = np.flatnonzero(is_metal & (own > least))  # less would be the filter's ringing
        return cleared, is_hidden, Metal(places, own.flat[places])

    @property
    def message(self) -> Message:
        if not self._hidden_shares:
            return note("metal", "--metal found nothing that is far denser than the object's bulk")
        text = f"metal hides up to {max(self._hidden_shares):.0%} of the rays through a slice"
        if max(self._hidden_shares) > _MOST_HIDDEN:
            return warning("metal", f"{text}, so what lies between its parts may be wrong")
        return note("metal", f"{text}. They are left out, and the metal is added to the image")

    def _cleared(
        self, scanner: Scanner, projections: Floats
    ) -> tuple[Floats, Mask, Mask, np.ndarray]:
        projector = Projector(scanner, self._threads)
        is_volume = geometry_of(scanner).couples_slices
        is_usable = np.isfinite(projections[:, :1, :1])
        cleared, is_hidden = np.nan_to_num(projections), np.zeros(projections.shape, bool)
        image, axes = projector.fbp(cleared), (0, 1, 2) if is_volume else (1, 2)
        least = np.reshape(self._least or [*map(least_metal, image)], (-1, 1, 1))
        is_metal = np.zeros(image.shape, bool)
        for _ in range(_MOST_METALS):
            is_new = image > np.maximum(least, _ABOVE_STREAKS * image.max(axes, keepdims=True))
            if not is_new.any():
                break
            # Each part ends where it has fallen to a share of its own peak.
            is_part = image > np.maximum(least, _EDGE * grown(image, axes, _REACH_PX))
            is_metal |= grown(is_part & grown(is_new, axes, _REACH_PX), axes)
            paths_mm = projector.forward(is_metal.astype(np.float32))
            is_hidden = paths_mm > _LEAST_PATH_PX * scanner.pixel_mm
            for row, hidden in zip(cleared, is_hidden, strict=True):
                bridge_cells(row, hidden & ~hidden.all(1, keepdims=True))
            image = projector.fbp(cleared)
        return np.where(is_usable, cleared, projections), is_hidden, is_metal, least
