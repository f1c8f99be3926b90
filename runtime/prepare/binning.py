"""Join neighbouring pixels of the detector. Those left over at the far ends are dropped."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import orbit_row
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.prepare.dead_pixels import mark_stuck
from ihqsp.runtime.read.frames import live_response
from ihqsp.runtime.read.origins import Origins
from ihqsp.runtime.read.scan_file import Array, Index

_LEAST_CELLS = 4
_BLOCK_VALUES = 2_000_000
_DEAD_RESPONSE = 0.05  # of the neighbouring cells'


def binned_place(place: float, factor: int) -> float:
    """Of a cell or row, counted from the middle of the first."""
    return (place - (factor - 1) / 2) / factor


def unbinned_place(place: float, factor: int) -> float:
    return place * factor + (factor - 1) / 2


def binned_scanner(scanner: Scanner, factors: tuple[int, int], origins: Origins) -> Scanner:
    """The image's grid becomes coarser too, as far as the user has not set it."""
    row_factor, factor = factors
    cells = scanner.detector_cells // factor
    if cells < _LEAST_CELLS:
        raise InputError(f"--bin {factor} leaves only {cells} of {scanner.detector_cells} cells")
    axis = (scanner.detector_cells - 1) / 2 + scanner.center_offset_cells
    grid = {"image_size": -(-scanner.image_size // factor), "pixel_mm": scanner.pixel_mm * factor}
    if scanner.image_size == scanner.detector_cells:
        grid["image_size"] = cells
    panel = {}
    if scanner.is_cone:
        rows = scanner.detector_rows // row_factor
        panel = {"detector_rows": rows, "row_mm": scanner.row_mm * row_factor}
        panel["center_offset_rows"] = binned_place(orbit_row(scanner), row_factor) - (rows - 1) / 2
        grid |= {"image_slices": rows, "slice_mm": scanner.slice_mm * row_factor}
        if origins["slice_mm"] != "user":  # the grid keeps its place along the axis
            panel["center_offset_slices"] = scanner.center_offset_slices / row_factor
    grid = {name: value for name, value in grid.items() if origins[name] != "user"}
    return scanner.replace(
        detector_cells=cells,
        cell_mm=scanner.cell_mm * factor,
        center_offset_cells=binned_place(axis, factor) - (cells - 1) / 2,
        **panel,
        **grid,
    )


class Binned:
    """A stack [rows, views, cells] with the mean of the live pixels in each bin.

    Counts are averaged before the logarithm. `flat` and `dark` are those of the bins.
    """

    def __init__(
        self,
        stack: Array,
        factors: tuple[int, int],  # rows, then cells
        is_counts: bool,
        flat: Floats | None,
        dark: Floats | None,
    ) -> None:
        self._stack, self._factors, self._is_counts = stack, factors, is_counts
        rows, views, cells = stack.shape
        self.shape, self.dtype = (rows // factors[0], views, cells // factors[1]), np.dtype("f4")
        self._dark, self._response = dark, None if flat is None else live_response(flat, dark)
        self.dark = None if dark is None else np.nan_to_num(self._mean_of_bins(dark))
        self.flat = None
        if self._response is not None:
            self._open_beam = np.nan_to_num(self._mean_of_bins(self._response))
            self.flat = self._open_beam + (0 if self.dark is None else self.dark)

    def __getitem__(self, index: Index) -> NDArray[Any]:
        rows = range(self.shape[0])[index[0]]
        return np.stack([self._bin_row(row)[index[1:]] for row in rows])

    def _bin_row(self, row: int) -> Floats:
        """One of the detector's rows is in memory at a time."""
        total, weight = np.zeros((2, *self.shape[1:]), np.float32)
        with np.errstate(all="ignore"):
            for inner in range(row * self._factors[0], (row + 1) * self._factors[0]):
                recorded = self._stack[slice(inner, inner + 1), slice(None), slice(None)]
                signal = np.array(recorded[0], np.float32)
                signal[np.isinf(signal)] = np.nan
                mark_stuck(signal, self._is_counts)
                signal -= 0 if self._dark is None else self._dark[inner]
                response: Any = np.float32(1) if self._response is None else self._response[inner]
                if self._is_counts and self._response is None:
                    signal[:, _stays_dark(signal)] = np.nan
                is_live = np.isfinite(signal) & np.isfinite(response)
                total += self._sum_of_cells(np.where(is_live, signal, 0))
                weight += self._sum_of_cells(np.where(is_live, response, 0))
            # Over the response of the same pixels, so that one that is left out biases nothing.
            mean = total / weight * (1 if self.flat is None else self._open_beam[row])
        return mean + (0 if self.dark is None else self.dark[row])

    def _sum_of_cells(self, values: NDArray[Any]) -> Floats:
        factor, end = self._factors[1], self.shape[2] * self._factors[1]
        return np.sum([values[..., k:end:factor] for k in range(factor)], 0, np.float32)

    def _mean_of_bins(self, frame: Floats) -> Floats:
        is_live = np.isfinite(frame)
        sums = self._sum_of_cells(np.stack([np.where(is_live, frame, 0), is_live]))
        total, count = sums.reshape(2, self.shape[0], self._factors[0], -1).sum(2)
        with np.errstate(invalid="ignore"):
            return total / count


class BinnedFrames(Binned):
    """For a cone beam: a frame at a time, whose dead pixels are found from whole frames."""

    def __getitem__(self, index: Index) -> NDArray[Any]:
        rows, views = (range(n)[part] for n, part in zip(self.shape[:2], index, strict=False))
        if rows.step > 1:
            return np.concatenate([self[slice(row, row + 1), *index[1:]] for row in rows])
        factor = self._factors[0]
        own, inner = slice(rows.start, rows.stop), slice(rows.start * factor, rows.stop * factor)
        response = np.where(self._is_dead[inner], np.float32("nan"), np.float32(1))
        response *= 1 if self._response is None else self._response[inner]
        binned = np.empty((len(rows), len(views), self.shape[2]), np.float32)
        step = max(_BLOCK_VALUES // response.size, 1)
        with np.errstate(all="ignore"):
            for start in range(0, len(views), step):
                some = views[start : start + step]
                signal = self._signal(inner, slice(some.start, some.stop, some.step))
                is_live = np.isfinite(signal) & np.isfinite(response[:, None])
                total, weight = (
                    self._sum_of_cells(
                        np.where(is_live, one, 0).reshape(-1, factor, *signal.shape[1:]).sum(1)
                    )
                    for one in (signal, response[:, None])
                )
                binned[:, start : start + step] = total / weight
            binned *= 1 if self.flat is None else self._open_beam[own, None]
        binned += 0 if self.dark is None else self.dark[own, None]
        return binned[..., index[2]]

    def _signal(self, rows: slice, views: slice) -> Floats:
        with np.errstate(all="ignore"):
            signal = np.array(self._stack[rows, views, slice(None)], np.float32)
            signal -= 0 if self._dark is None else self._dark[rows, None]
        signal[np.isinf(signal)] = np.nan
        return signal

    @cached_property
    def _is_dead(self) -> NDArray[np.bool_]:
        from ihqsp.runtime.prepare.cone import dead_pixels

        views = range(self.shape[1])[dead_pixels.sample_views(self.shape[1])]
        frames = (self._signal(slice(None), slice(view, view + 1))[:, 0] for view in views)
        seen = dead_pixels.extremes_of(frame for frame in frames if np.any(frame > 0))
        if seen.frames < 2:
            return np.zeros(self._stack.shape[::2], bool)
        return dead_pixels.stuck_or_dark(seen, self._is_counts, None)


def _stays_dark(counts: Floats) -> NDArray[np.bool_]:
    """The cells that never come near the brightest value of either neighbour."""
    brightest = np.nan_to_num(np.fmax.reduce(counts, axis=0))
    padded = np.pad(brightest, 1, "reflect")
    return brightest < _DEAD_RESPONSE * np.minimum(padded[:-2], padded[2:])
