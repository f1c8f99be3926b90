"""A scan that is opened and checked. Its slices are read and prepared when they are asked for."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from copy import copy
from typing import Any, Self, SupportsIndex

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.runtime.checks.cone_angle import cone_message
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.estimate.filters import Mask
from ihqsp.runtime.estimate.nominal import NominalGeometry
from ihqsp.runtime.messages import Message, Notify, warning
from ihqsp.runtime.options import ScanOptions, files_among
from ihqsp.runtime.read.origins import geometry_line
from ihqsp.runtime.read.raw_scan import RawScan
from ihqsp.runtime.scan.opening import open_metadata, open_raw_scan
from ihqsp.runtime.scan.preparer import Preparer
from ihqsp.runtime.scan.unstated import complete_metadata


class Scan:
    """Line integrals for `scanner`, indexed like an array [slices, views, cells]. For one thread.

    For truncated projections, or an object wider than the image, `scanner` has a larger grid than
    was asked for. `crop` cuts its images to the grid of `output_scanner`.

    A cone beam's items are its detector rows, and `slice_numbers` are slices of its volume.
    """

    def __init__(
        self,
        data: Any,
        options: ScanOptions,
        listener: Notify,
        clock: Clock,
        admit: Callable[[RawScan], None] = lambda _: None,
    ) -> None:
        """Do every quick check, and estimate the geometry from a few of the slices.

        `admit` may refuse the scan, before its frames are read.
        """
        self._listener, self.clock = listener, clock
        self._messages = messages = list[Message]()

        def notify(message: Message) -> None:  # no method, which would keep the scan alive
            messages.append(message)
            listener(message)

        self.notify: Notify = notify
        with clock.step("read"), ExitStack() as resources:
            metadata = open_metadata(data, options, resources, notify)
            metadata = complete_metadata(metadata, options, notify, admit)
            self.shifts: Doubles | None = None
            if options.align:
                from ihqsp.runtime.scan.alignment import align_views

                self.shifts = align_views(metadata, options, notify, clock, admit)
            raw = open_raw_scan(metadata, options, resources, notify, clock.progress)
            admit(raw)
            self.origins = raw.origins
            self.advice = NominalGeometry(
                raw.scanner, raw.roll, options, self.origins, raw.is_counts
            )
            preparer = Preparer(raw, self.advice, notify, clock)
            self.scanner, self.output_scanner = preparer.scanner, preparer.output_scanner
            notify(geometry_line(self.output_scanner, self.origins, preparer.roll_deg))
            if message := cone_message(self.output_scanner, raw, options):
                notify(message)
            self._resources: ExitStack | None = resources.pop_all()
        self._preparer, self._repairs = preparer, preparer.repairs
        self.added_cells = (self.scanner.detector_cells - self.output_scanner.detector_cells) // 2
        self.is_stack, self.slice_spacing_mm = raw.is_stack, raw.slice_spacing_mm
        self.slice_numbers, self.source_paths = raw.slices, raw.paths
        self.protected_paths = raw.protected_paths
        self.path = next(iter(files_among(data)), None)
        self.recorded_scanner, self.kept_views = raw.scanner, preparer.kept_views
        self.selection, self.orbit_row = raw.kept, preparer.orbit_row
        self.lacks_rays = preparer.lacks_rays
        self._rows: list[int] | None = None  # of a stack's part
        self.beam_hardening = preparer.hardening
        self.is_axis_tilted, self.roll_deg = preparer.is_axis_tilted, preparer.roll_deg

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        scanner, noun = self.output_scanner, "row" if self.scanner.detector_rows else "slice"
        sizes = f"{scanner.views} views x {scanner.detector_cells} cells"
        return f"<Scan: {scanner.beam} beam, {len(self)} {noun}{'s' * (len(self) > 1)} x {sizes}>"

    def _repr_html_(self) -> str:
        from ihqsp.runtime.draw.notebook import as_html
        from ihqsp.runtime.draw.sheet import panel, window_of

        middle, panels = len(self) // 2, []
        if self._resources:
            (sinogram,) = self.prepare(range(middle, middle + 1))
            panels = [panel(f"Sinogram {middle}: views run down", sinogram, window_of(sinogram))]
        return as_html(panels, repr(self)[1:-1], self.messages)

    def close(self) -> None:
        if self._resources:
            self._resources.close()
        self._resources = None
        self._preparer.close()

    def part(self, numbers: Sequence[int], clock: Clock) -> Self:
        """Some of its slices, with messages of their own. It is open for as long as this scan."""
        part, said = copy(self), list(self._messages)
        part.slice_numbers, part.clock = list(numbers), clock
        part._messages, part.notify = said, said.append
        if not self.scanner.detector_rows:
            part._rows = [self.slice_numbers.index(number) for number in numbers]
        return part

    def release_memory(self) -> None:
        """Drop the rows that were prepared ahead. The scan stays open."""
        self._preparer.close()

    def __len__(self) -> int:
        return self.scanner.detector_rows or len(self.slice_numbers)

    def __iter__(self) -> Iterator[Floats]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int | slice) -> Floats:
        """One sinogram, or a stack for a slice. A sinogram that cannot be used is all NaN."""
        rows = self._rows_at(index)
        sinograms = self.prepare(rows)
        for line in self._repairs.news():
            self._listener(line)
        for row in np.compress(np.isnan(sinograms[:, 0, 0]), rows):
            text = f"slice {self.slice_numbers[row]} is unusable, and is all NaN"
            self.notify(warning("slice-unusable", text))
        return sinograms if isinstance(index, slice) else sinograms[0]

    def weights(self, index: int | slice) -> Floats:
        """For `scan[index]`: 0 where it only stands in for an unmeasured ray, and else 1."""
        weights = np.ones_like(self.prepare(rows := self._rows_at(index)))
        weights *= True if (is_measured := self.measured(rows)) is None else is_measured
        return weights if isinstance(index, slice) else weights[0]

    def measured(self, rows: range, views: range | None = None) -> Mask | None:
        """Which rays of these prepared rows count. None if all do."""
        own = rows if self._rows is None else [self._rows[row] for row in rows]
        return self._preparer.measured(own, views)

    def _rows_at(self, index: int | slice) -> range:
        if not isinstance(index, slice | SupportsIndex):
            raise InputError(
                f"a scan takes one number or slice as its index, got {index!r:.80}; "
                "index the sinogram that it gives, or choose slices with the option slices"
            )
        chosen = range(len(self))[index]
        return chosen if isinstance(chosen, range) else range(chosen, chosen + 1)

    @property
    def messages(self) -> list[Message]:
        """All that was said of the scan, and what was repaired in the slices prepared so far."""
        return list(dict.fromkeys(self._messages + self._repairs.lines()))

    def report_repairs(self) -> None:
        for line in self._repairs.lines():
            self.notify(line)

    def crop(self, images: Floats) -> Floats:
        """From the grid of `scanner` to that of `output_scanner`."""
        border = (self.scanner.image_size - self.output_scanner.image_size) // 2
        return images[..., border:-border, border:-border] if border else images

    def prepare(self, rows: range, run: int | None = None) -> Floats:
        """As indexing does, but it says nothing until `report_repairs`. `run` is one of views."""
        if self._resources is None:
            raise InputError("the scan is closed; read its slices inside the with block")
        if self._rows is not None:
            own = (range(self._rows[row], self._rows[row] + 1) for row in rows)
            return np.concatenate([self._preparer.prepare(one, 0) for one in own])
        if run is not None or len(runs := self._preparer.runs) == 1:
            return self._preparer.prepare(rows, run or 0)
        return np.concatenate([self._preparer.prepare(rows, run) for run in range(len(runs))], 1)
