"""A quick, smooth FBP of the views so far."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import with_views
from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.checks.raw_counts import check_frames
from ihqsp.runtime.estimate.rays import quantile, with_axis
from ihqsp.runtime.options import Options
from ihqsp.runtime.prepare import flat_field
from ihqsp.runtime.prepare.binning import unbinned_place
from ihqsp.runtime.prepare.coarser import binned_frames, coarser_detector, coarser_grid
from ihqsp.runtime.prepare.interpolation import fill_frames
from ihqsp.runtime.prepare.panel_defects import unresponsive
from ihqsp.runtime.read.arrays import PROJECTION_ORDER
from ihqsp.runtime.read.frames import mean_frame
from ihqsp.runtime.read.metadata import open_any
from ihqsp.runtime.read.scan_file import Request
from ihqsp.runtime.read.selection import select

_WORK = 4e8  # voxels times views, which two cores do in 0.1 s or so
_NO_BEAM = 0.02  # of the transmission in the brightest frame


class Preview:
    """It keeps only binned line integrals. For one thread."""

    def __init__(self, scanner: Scanner, rows: int, options: Options, factor: int | None) -> None:
        if isinstance(options.center, float):
            first = select(options, (rows, scanner.views, scanner.detector_cells)).cells.start
            scanner = with_axis(scanner, first + unbinned_place(options.center, options.bin))
        if factor and 4 * factor > min(scanner.detector_cells, scanner.image_size):
            raise InputError(f"preview_bin {factor} leaves under 4 pixels; give a smaller one")
        self._shape = rows, scanner.detector_cells
        work = (scanner.image_slices or rows) * scanner.image_size**2 * scanner.views
        self._factor = factor or math.ceil(math.cbrt(work / _WORK))
        self.scanner = coarser_grid(coarser_detector(scanner, self._factor), self._factor)
        self._options, self._slices = options, -(-(scanner.image_slices or rows) // self._factor)
        shape = rows, scanner.views, scanner.detector_cells
        flat, self._dark = (_mean_of(options, role, shape) for role in ("flat", "dark"))
        check_frames(flat, self._dark)
        self._open_beam = None
        if flat is not None:
            self._open_beam = flat - (0 if self._dark is None else self._dark)
            self._open_beam[unresponsive(self._open_beam[:, 0])[:, None]] = np.nan
        self._is_counts = options.intensity or flat is not None or self._dark is not None
        self.views: dict[int, tuple[Floats, float, float]] = {}  # values, angle, transmission

    def add(self, view: int, frame: NDArray[Any], angle_deg: float) -> None:
        if frame.shape != self._shape:
            raise InputError(f"this frame is {frame.shape}, but the first was {self._shape}")
        values, level = flat_field.as_readings(frame[:, None], self._dark), 1.0
        if self._is_counts:
            beam = self._open_beam
            air = (
                np.array(quantile(np.nan_to_num(values), 0.99), np.float32)
                if beam is None
                else beam
            )
            flat_field.flatten(values, open_beam=air)
            level = float(np.nan_to_num(values).mean())
            flat_field.mark_dropouts(values)
            flat_field.take_log(values)
        level *= (is_missing := np.isnan(values)).mean() < 0.5
        fill_frames(values, is_missing & bool(level))
        self.views[view] = binned_frames(values, self._factor), angle_deg, level

    def volume(self) -> Floats:
        """[slices, size, size], which is 0 until there are two views."""
        least = _NO_BEAM * max((level for *_, level in self.views.values()), default=0)
        views = sorted(view for view, (*_, level) in self.views.items() if level > least)
        if len(views) < 2:
            return np.zeros((self._slices, *self.scanner.image_shape[-2:]), np.float32)
        frames, angles_deg, _ = zip(*(self.views[view] for view in views), strict=True)
        sense = -1 if self._options.reverse else 1
        scanner = with_true_angles(self.scanner, views, sense * np.array(angles_deg))
        return Projector(scanner, self._options.threads).fbp(np.concatenate(frames, 1), "hann")


def with_true_angles(scanner: Scanner, views: list[int], angles_deg: NDArray[Any]) -> Scanner:
    """The scanner of these views. A helix keeps its planned heights."""
    kept = with_views(scanner, views)
    if scanner.view_vectors or np.array_equal(kept.view_angles_deg, angles_deg):
        return kept
    if kept.feed_mm_per_turn:
        from ihqsp.engine.geometry.orbit import stated_heights_mm

        kept = kept.replace(feed_mm_per_turn=None, heights_mm=stated_heights_mm(kept))
    return kept.replace(angles_deg=angles_deg)


def _mean_of(options: Options, name: str, shape: tuple[int, int, int]) -> Floats | None:
    """[rows, 1, cells]."""
    if (frames := getattr(options, name)) is None:
        return None
    with ExitStack() as resources:
        _, opened = open_any(
            frames, Request(Path(), resources, lambda _: None, options, f"{name}s")
        )
        rows, what = list(range(shape[0])), f"the {name}s"
        mean = mean_frame(opened.array, PROJECTION_ORDER, shape, rows, what, lambda *_: None)
    if not np.isfinite(mean).any():
        raise InputError(f"{what} hold no finite value")
    return np.array(mean[:, None])
