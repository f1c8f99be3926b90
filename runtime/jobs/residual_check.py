"""Holds the blocks to their data as they arrive.

It judges early, so that a wrong geometry shows before hours are spent, and again at the end.
A cone beam's residual is that of whole frames. A stack's is measured in three slices, since all
would slow the job down: the first and the last, which show a cone beam's blur, and the one with the
most signal, which speaks for the stack.
"""

import math
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import rows_per_slice, with_views
from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.runtime.checks import residual
from ihqsp.runtime.checks.physics import physics_note
from ihqsp.runtime.estimate.rays import is_empty
from ihqsp.runtime.jobs.blocks import Block, chunk
from ihqsp.runtime.jobs.plan import ENOUGH_SIGNAL, Plan
from ihqsp.runtime.jobs.workers import BlockScan
from ihqsp.runtime.messages import warning
from ihqsp.runtime.methods import is_direct
from ihqsp.runtime.options import Options

_DIRECT_VIEWS = 32  # to project all of a cone beam's would take as long as FDK
_MOST_LISTED = 50
_SIGNAL, _MISFIT, _SUM = 0, 1, len(residual.Pattern._fields) + 1  # `sizes_of`, and the sum of |f|


class Findings(NamedTuple):
    residual: float  # NaN if FDK made too few slices to predict any row
    residual_slice: int | None  # None if the residual is that of whole frames
    blank_slices: list[int]
    input_checksum: str


class ResidualCheck:
    def __init__(self, plan: Plan, options: Options) -> None:
        self._plan, self._scan, self._options = plan, plan.scan, options
        self._overview, self._is_direct = plan.overview, is_direct(options.method)
        # Of each measured row. A long scan has its rows once for each run of views.
        self._figures = np.full((len(plan.scan) * len(plan.reader.runs), _SUM + 1), np.nan)
        self._strong = plan.overview and plan.overview.has_signal(ENOUGH_SIGNAL)
        self._held: dict[int, tuple[BlockScan, Floats]] = {}  # a stack's slices that may count
        self._densest, self._judged, self._causes = 0.0, set[tuple[int, ...]](), set[str]()
        self._has_object = False
        self._fullest: tuple[float, Floats, float] | None = None  # energy, slice, thickest ray
        # The overview's frame's residual in each row, for the report.
        self.first_view: dict[int, Floats] = {}

    def see(self, block: Block, data: BlockScan, volume: Floats) -> dict[str, Any]:
        """Returns what `take` needs to stand in for this call, if the job is resumed.

        The volume is the one that was solved, since rays cross what is cropped off, too.
        """
        if self._overview:
            rows = self._measure(block, data, volume, self._rows_inside(block))
        else:  # an unusable slice is all NaN
            rows = [
                row
                for row, image in zip(block.rows, volume, strict=True)
                if np.isfinite(image[0, 0])
            ]
            for row in rows:
                at = slice(row - block.rows.start, row - block.rows.start + 1)
                self._figures[row, _SUM] = np.abs(data.projections[at]).sum(dtype=np.float64)
                self._held[row] = data.with_rows(at), volume[at]
            self._held = {row: self._held[row] for row in self._samples() if row in self._held}
        self._keep_fullest(block, data, volume)
        densest = float(np.fmax.reduce(volume, axis=None, initial=0))
        found = {"rows": rows, "figures": self._figures[rows].tolist(), "densest": densest}
        self.take(found)
        return found

    def take(self, found: dict[str, Any]) -> None:
        self._figures[found["rows"]] = np.reshape(found["figures"], (-1, _SUM + 1))
        self._densest = max(self._densest, found["densest"])
        if not self._judged and any(map(self._has_signal, found["rows"])):
            self._judge(self._measured_rows() if self._overview else found["rows"][:1])

    def finish(self) -> Findings:
        scan, water = self._scan, self._options.water
        if self._overview:
            rows, number, blank = self._measured_rows(), None, []
            self._judge(rows)
        else:
            if not (samples := self._samples()):
                raise InputError(
                    "no slice can be reconstructed: each is mostly NaN or infinite, or too large "
                    "for 32-bit numbers. Check that the right array and type were read."
                )
            for row in samples:
                self._judge([row])
            rows, number, blank = samples[:1], scan.slice_numbers[samples[0]], self._name_blanks()
        if self._judged and not self._has_object:
            text = "the scan is empty: nothing in these slices stands out from the noise"
            scan.notify(warning("empty-scan", f"{text}. Check the file, --key and --slices"))
        self._name_physics()
        if water and 0 < self._densest < water / 2:
            text = (
                f"nothing in the image is half as dense as --water {water:g}; its densest is "
                f"{self._densest:.3g}. Is that value per cm? It must be per mm."
            )
            scan.notify(warning("water-too-dense", text))
        misfit, signal = self._sizes(rows)
        checksum = self._plan.reader.checksum(self._plan.rows, self._plan.views)
        return Findings(misfit / signal if signal else 0.0, number, blank, checksum)

    @property
    def is_all_blank(self) -> bool:
        return not (self._overview or self._samples())

    def strongest_slice(self) -> tuple[BlockScan, Floats]:
        return self._solved(self._samples()[0])

    def _keep_fullest(self, block: Block, data: BlockScan, volume: Floats) -> None:
        slices = self._plan.keep(block, volume)
        sums = np.nan_to_num(np.einsum("szx,szx->s", slices, slices))
        if sums.max() > (self._fullest[0] if self._fullest else 0):
            peak = float(np.nanmax(data.projections))
            self._fullest = float(sums.max()), slices[sums.argmax()].copy(), peak

    def _name_physics(self) -> None:
        scan, options = self._scan, self._options
        said = {one.code for one in scan.messages} & {"beam-hardening", "truncated"}
        is_corrected = options.metal or options.beam_hardening
        if self._fullest and self._has_object and not (said or is_corrected or options.region):
            _, image, peak = self._fullest
            if message := physics_note(image, scan.scanner.pixel_mm, peak):
                scan.notify(message)

    def _samples(self) -> list[int]:
        """Of a stack's usable slices so far: the strongest, the first and the last."""
        sums = self._figures[:, _SUM]
        usable = np.flatnonzero(~np.isnan(sums))
        return [int(np.nanargmax(sums)), int(usable[0]), int(usable[-1])] if usable.size else []

    def _solved(self, row: int) -> tuple[BlockScan, Floats]:
        """A slice that an earlier run finished is solved again."""
        if row not in self._held:
            self._held[row] = next(self._plan.workers.solve([self._plan.read(chunk(row))]))
        return self._held[row]

    def _measured_rows(self) -> list[int]:
        return np.flatnonzero(~np.isnan(self._figures[:, _MISFIT])).tolist()

    def _views_of(self, block: Block, run: int) -> range:
        reader = self._plan.reader
        return reader.runs[run][reader.runs_in(block.views)[run]]

    def _rows_inside(self, slab: Block) -> list[int]:
        geometry, reader, found = geometry_of(self._scan.scanner), self._plan.reader, []
        own = geometry.region_for(range(min(slab.numbers), max(slab.numbers) + 1), 0)
        for run in reader.runs_in(slab.views):
            if 2 * len(views := self._views_of(slab, run)) < len(reader.runs[run]):
                continue
            for row, line in zip(slab.rows, reader.lines(slab.rows, run), strict=True):
                if self._is_direct:  # it has no slices for rays that leave the slab
                    met = geometry.slices_met(range(row, row + 1), views=views)
                    found += [line] * (met.start in slab.slices and met.stop - 1 in slab.slices)
                else:
                    is_own = row in own.rows and views[len(views) // 2] in own.views
                    found += [line] * bool(is_own or np.isnan(self._figures[line, _MISFIT]))
        return found

    def _measure(self, block: Block, data: BlockScan, volume: Floats, rows: list[int]) -> list[int]:
        scanner, volume = data.coarse or (data.scanner, volume)
        scanner = scanner.replace(detector_cells=self._scan.output_scanner.detector_cells)
        overview, first = self._overview, block.views.start if block.views else 0
        for run, lines in groupby(rows, lambda line: line // len(self._scan)):
            views = self._views_of(block, run)
            is_sampled = (self._is_direct and overview) or data.coarse
            step = max(1, len(views) // _DIRECT_VIEWS) if is_sampled else 1
            kept = slice(views.start - first, views.stop - first, step)
            seen = with_views(scanner, kept)
            predicted = Projector(seen, self._options.threads).forward(volume)
            order = np.argsort(seen.view_angles_deg, kind="stable")
            for line in lines:
                at = line % len(self._scan) - block.rows.start
                measured = self._plan.measured(data.projections[at, kept])
                misfit = predicted[at] - measured
                if data.is_measured is not None:
                    misfit *= self._plan.measured(data.is_measured[at, kept])
                if overview and views.start == overview.view:
                    self.first_view[block.rows[at]] = misfit[0].copy()
                self._figures[line, :_SUM] = residual.sizes_of(misfit, measured, order)
        return rows

    def _has_signal(self, row: int) -> bool:
        return self._strong is None or row in self._strong

    def _sizes(self, rows: list[int]) -> tuple[float, float]:
        """The root mean squares of the misfit and of the data."""
        misfit, signal = (
            np.sqrt(self._figures[rows][:, [_MISFIT, _SIGNAL]].mean(0)) if rows else [math.nan] * 2
        )
        return float(misfit), float(signal)

    def _judge(self, rows: list[int]) -> None:
        """These rows together. Each cause is named once."""
        scan, overview = self._scan, self._overview
        if not rows or tuple(rows) in self._judged or (overview and self._causes):
            return
        self._judged.add(tuple(rows))
        row, harmless = rows[0], 0.0
        factor = max(block.box.factor if block.box else 1 for block in self._plan.blocks)
        if overview:
            row = overview.strongest
            harmless = residual.edge_error(overview.frame.T, factor * rows_per_slice(scan.scanner))
            sinogram = self._plan.reader.read_one(row)
        else:
            data, image = self._solved(row)
            self._measure(chunk(row), data, image, rows)
            sinogram = data.projections[0]
        sinogram, sizes = self._plan.measured(sinogram), self._figures[rows, :_SUM].mean(0)
        self._has_object = self._has_object or not is_empty(sinogram)
        # A direct method does not fit the data, so its residual is large with right ones too.
        if self._is_direct or not sizes[_SIGNAL] or is_empty(sinogram):
            return
        fan = scan.scanner
        cells_per_pixel = factor * fan.pixel_mm * fan.magnification / fan.cell_mm
        harmless += residual.edge_error(sinogram, cells_per_pixel)
        text = residual.judge_image(sizes, np.ascontiguousarray(sinogram), harmless, scan.advice)
        if any(one.code == "strong-rings" for one in scan.messages) and "rings" in (text or ""):
            return
        if text and (cause := text.partition(": ")[2]) not in self._causes:
            self._causes.add(cause)
            place = f"slice {scan.slice_numbers[row]}: " if len(scan) > 1 and not overview else ""
            scan.notify(warning("residual", place + text))

    def _name_blanks(self) -> list[int]:
        blank = np.compress(np.isnan(self._figures[:, _SUM]), self._scan.slice_numbers).tolist()
        if blank:
            listed = ", ".join(map(str, blank[:_MOST_LISTED]))
            listed += f" and {len(blank) - _MOST_LISTED} more" * (len(blank) > _MOST_LISTED)
            subject = f"slice {listed} is" if len(blank) == 1 else f"slices {listed} are"
            text = f"{subject} unusable (NaN, infinite or too large) and left blank, as NaN"
            self._scan.notify(warning("blank-slices", text))
        return blank
