"""Join neighbouring pixels of the detector. Those left over at the far ends are dropped."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import orbit_row
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.rays import axis_cell
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.prepare.coarser import binned_place
from ihqsp.runtime.prepare.dead_pixels import mark_blank_views, mark_stuck
from ihqsp.runtime.prepare.flat_field import DEAD_RESPONSE
from ihqsp.runtime.read.arrays import Index
from ihqsp.runtime.read.origins import Origins
from ihqsp.runtime.read.raw_scan import Readings

_LEAST_CELLS = 4
_BLOCK_VALUES = 2_000_000


def unbinned_place(place: float, factor: int) -> float:
    return place * factor + (factor - 1) / 2


def live_response(flat: Floats, dark: Floats | None) -> NDArray[Any]:
    """The open beam above the dark, and NaN for the pixels that hardly respond."""
    response = flat if dark is None else flat - dark
    typical = np.median(np.nan_to_num(response), axis=-1, keepdims=True)
    return np.where(response > DEAD_RESPONSE * np.maximum(typical, 0), response, np.nan)


def binned_scanner(scanner: Scanner, factors: tuple[int, int], origins: Origins) -> Scanner:
    """The image's grid becomes coarser too, as far as the user has not set it."""
    row_factor, factor = factors
    cells = scanner.detector_cells // factor
    if cells < _LEAST_CELLS:
        raise InputError(f"--bin {factor} leaves only {cells} of {scanner.detector_cells} cells")
    grid = {"image_size": -(-scanner.image_size // factor), "pixel_mm": scanner.pixel_mm * factor}
    if scanner.image_size == scanner.detector_cells:
        grid["image_size"] = cells
    panel = {}
    if scanner.is_cone:
        rows = scanner.detector_rows // row_factor
        panel = {"detector_rows": rows, "row_mm": scanner.row_mm * row_factor}
        panel["center_offset_rows"] = binned_place(orbit_row(scanner), row_factor) - (rows - 1) / 2
        grid |= {
            "image_slices": max(scanner.image_slices // row_factor, 1),
            "slice_mm": scanner.slice_mm * row_factor,
        }
        if origins["slice_mm"] != "user":  # the grid keeps its place along the axis
            panel["center_offset_slices"] = scanner.center_offset_slices / row_factor
    grid = {name: value for name, value in grid.items() if origins[name] != "user"}
    return scanner.replace(
        detector_cells=cells,
        cell_mm=scanner.cell_mm * factor,
        center_offset_cells=binned_place(axis_cell(scanner), factor) - (cells - 1) / 2,
        **panel,
        **grid,
    )


class Binned:
    """A stack [rows, views, cells] with the mean of the live pixels in each bin.

    Counts are averaged before the logarithm. `flat` and `dark` are those of the bins. Dead pixels
    are found from whole frames if it is read `by_frame`, and else from each row's sinogram.
    """

    def __init__(
        self,
        readings: Readings,
        factors: tuple[int, int],
        is_counts: bool,
        by_frame: bool,
        options: ScanOptions,
    ) -> None:
        (self._stack, flat, dark), self._corrects = readings, options.corrects
        self._factors, self._is_counts, self._by_frame = factors, is_counts, by_frame
        rows, views, cells = self._stack.shape
        self.shape, self.dtype = (rows // factors[0], views, cells // factors[1]), np.dtype("f4")
        self._dark, self._response = dark, None if flat is None else live_response(flat, dark)
        self.dark = None if dark is None else np.nan_to_num(self._mean_of_bins(dark))
        self.flat = None
        if self._response is not None:
            self._open_beam = np.nan_to_num(self._mean_of_bins(self._response))
            self.flat = self._open_beam + (0 if self.dark is None else self.dark)

    def __getitem__(self, index: Index) -> NDArray[Any]:
        rows, views = (range(n)[part] for n, part in zip(self.shape[:2], index, strict=False))
        if len(rows) > 1 and (rows.step > 1 or not self._by_frame):
            return np.concatenate([self[slice(row, row + 1), *index[1:]] for row in rows])
        own = slice(rows[0], rows[-1] + 1)
        inner = slice(own.start * self._factors[0], own.stop * self._factors[0])
        sums, step = self._sums_of_sinograms, len(views)
        if self._by_frame:
            frame_values = len(rows) * self._factors[0] * self._stack.shape[2]
            sums, step = self._sums_of_frames, max(_BLOCK_VALUES // frame_values, 1)
        binned = np.empty((len(rows), len(views), self.shape[2]), np.float32)
        with np.errstate(all="ignore"):
            for start in range(0, len(views), step):
                some = views[start : start + step]
                # Over the response of the same pixels, so that one that is left out biases nothing.
                total, weight = sums(inner, slice(some.start, some.stop, some.step))
                binned[:, start : start + step] = total / weight
            binned *= 1 if self.flat is None else self._open_beam[own, None]
            binned += 0 if self.dark is None else self.dark[own, None]
        return binned[..., index[2]]

    def _sums_of_frames(self, rows: slice, views: slice) -> Floats:
        response = np.where(self._is_dead[rows], np.float32("nan"), np.float32(1))
        response *= 1 if self._response is None else self._response[rows]
        return self._live_sums(self._signal(rows, views), response[:, None], self._factors[0])

    def _sums_of_sinograms(self, rows: slice, views: slice) -> Any:
        """One of the detector's rows is in memory at a time."""
        sums: Any = 0
        for row in range(rows.start, rows.stop):
            signal = self._signal(slice(row, row + 1), slice(None))
            response = np.float32(1) if self._response is None else self._response[row]
            if self._is_counts and self._response is None:
                signal[..., _stays_dark(signal[0])] = np.nan
            sums += self._live_sums(signal[:, views], response, 1)
        return sums

    def _signal(self, rows: slice, views: slice) -> Floats:
        signal = np.array(self._stack[rows, views, slice(None)], np.float32)
        signal[np.isinf(signal)] = np.nan
        if not self._by_frame and self._corrects("dead-pixels"):
            mark_stuck(signal[0], self._is_counts)
        if not self._by_frame and self._corrects("blank-views"):
            mark_blank_views(signal[0])
        signal -= 0 if self._dark is None else self._dark[rows, None]
        return signal

    def _live_sums(self, signal: Floats, response: Any, rows: int) -> Floats:
        """Of the signal and of the response, over so many rows and a bin's cells."""
        is_live = np.isfinite(signal) & np.isfinite(response)
        live = (np.where(is_live, one, 0) for one in (signal, response))
        return np.stack(
            [self._sum_of_cells(one.reshape(-1, rows, *one.shape[1:]).sum(1)) for one in live]
        )

    def _sum_of_cells(self, values: NDArray[Any]) -> Floats:
        factor, end = self._factors[1], self.shape[2] * self._factors[1]
        return np.sum([values[..., k:end:factor] for k in range(factor)], 0, np.float32)

    def _mean_of_bins(self, frame: Floats) -> Floats:
        is_live = np.isfinite(frame)
        sums = self._sum_of_cells(np.stack([np.where(is_live, frame, 0), is_live]))
        total, count = sums.reshape(2, self.shape[0], self._factors[0], -1).sum(2)
        with np.errstate(invalid="ignore"):
            return total / count

    @cached_property
    def _is_dead(self) -> NDArray[np.bool_]:
        from ihqsp.runtime.prepare import panel_defects

        views = range(self.shape[1])[panel_defects.sample_views(self.shape[1])]
        frames = (self._signal(slice(None), slice(view, view + 1))[:, 0] for view in views)
        seen = panel_defects.extremes_of(frame for frame in frames if np.any(frame > 0))
        if seen.frames < 2:
            return np.zeros(self._stack.shape[::2], bool)
        settings = self._is_counts, None, self._corrects("dead-pixels")
        is_dead, cells = panel_defects.stuck_or_dark(seen, *settings), self._stack.shape[2]
        if self._is_counts:  # the axis is not yet known, but it is usually near the middle
            is_dead &= ~panel_defects.behind_metal(seen, is_dead, (cells - 1) / 2, 0.05 * cells)
        return is_dead


def _stays_dark(counts: Floats) -> NDArray[np.bool_]:
    """The cells that never come near the brightest value of either neighbour."""
    brightest = np.nan_to_num(np.fmax.reduce(counts, axis=0))
    padded = np.pad(brightest, 1, "reflect")
    return brightest < DEAD_RESPONSE * np.minimum(padded[:-2], padded[2:])
