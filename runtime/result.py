"""A finished reconstruction."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ihqsp.engine.atomic import atomic_path
from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import orbit_slice
from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.runtime.jobs.region import Region
from ihqsp.runtime.jobs.residual_check import Findings
from ihqsp.runtime.jobs.workers import Placement
from ihqsp.runtime.messages import Message, Notify, note, warn, warning
from ihqsp.runtime.options import FileOptions, Options
from ihqsp.runtime.scan import Scan
from ihqsp.runtime.write.formats import format_by_suffix, write_images
from ihqsp.runtime.write.images import Images, Slices
from ihqsp.runtime.write.mirror import SLICES_RUN_DOWN
from ihqsp.runtime.write.record import Provenance, Record, as_text
from ihqsp.runtime.write.targets import ARRAY, Target, check_extra, check_file, claim, target_for

_OF_WRITING = "spacing-relabelled", "spacing-uneven", "spacing-assumed", "slices-run-down"


class Result:
    """An image, the `scanner` whose grid it is on, and the `messages` that its run gave.

    `origins` says where each value of the geometry came from: file, user, data or default.
    `residual` is ‖Au − f‖ / ‖f‖ of `residual_slice`, the slice with the most signal.
    For a cone beam it is that of whole frames, and `residual_slice` is None.
    `uncertainty` has the image's shape and unit, if it was asked for.
    `shifts` are those that `align` found: [the file's views, (cells, rows)], in its pixels.
    `beam_hardening` is the number that was used.
    `region` holds the `columns` and `rows` of the scanner's grid that the image has.
    `slice_numbers` are the slices that were made, and `blank_slices` the unusable ones among them.
    `strength`, `backend` and `device` are those that were used, and `profile` is any profile.
    """

    def __init__(
        self,
        slices: Slices,
        scan: Scan,
        options: Options,
        placement: Placement,
        findings: Findings,
        model: Record | None,
    ) -> None:
        self.slices, self.scanner = slices, scan.output_scanner
        self.backend, self.device = placement
        self.region = Region.parse(options.region, self.scanner.image_size)
        self.origins, self.shifts = scan.origins, scan.shifts
        self.beam_hardening = scan.beam_hardening
        self.residual, self.residual_slice = findings.residual, findings.residual_slice
        self.slice_numbers, self.blank_slices = scan.slice_numbers, findings.blank_slices
        self.messages, self.profile = scan.messages, scan.clock.profile
        self._method = options.model.name if options.model else options.method
        self.strength: float = options.strength
        self.uncertainty: Floats | None = None
        self._is_stack, self._spacing_mm = scan.is_stack, scan.slice_spacing_mm
        self._path, self._sources = scan.path, [*scan.protected_paths, *options.input_files]
        self._options = FileOptions.part_of(options)
        names = "backend", "device", "residual", "residual_slice", "blank_slices"
        found = {name: getattr(self, name) for name in names}
        self._provenance = Provenance(scan, options, findings.input_checksum, model=model, **found)

    def __repr__(self) -> str:
        return f"<Result: {self.describe(self._method)}>"

    def _repr_html_(self) -> str:
        from ihqsp.runtime.draw.notebook import as_html
        from ihqsp.runtime.draw.sheet import middle_cuts

        aspect = (self._spacing_mm or self.scanner.pixel_mm) / self.scanner.pixel_mm
        panels = middle_cuts("Per mm", np.asarray(self.slices), aspect)
        return as_html(panels, self.describe(self._method), self.messages)

    def describe(self, work: str) -> str:
        """One line: the image's size, then the `work` that made it, then the residual."""
        (columns, rows), count = map(len, self.region), len(self.slice_numbers)
        shape = f"{columns} x {rows} pixels of {self.scanner.pixel_mm:.4g} mm"
        residual = f", data residual {self.residual:.2%}" * (not math.isnan(self.residual))
        if self.residual_slice is None:
            shape = f"{count} slice{'s' * (count > 1)} of {self.scanner.slice_mm:.4g} mm, {shape}"
        elif count > 1:
            blank = f" ({len(self.blank_slices)} blank)" if self.blank_slices else ""
            shape = f"{count} slices{blank}, {shape}"
            residual += f" (slice {self.residual_slice})"
        return f"{shape}, {work}{residual}"

    @property
    def record(self) -> dict[str, Any]:
        """How the image was made, as plain values that JSON can hold."""
        return self._provenance.record(self.messages, self._options)

    @property
    def image(self) -> Floats:
        """Attenuation per mm: [size, size], or [slices, size, size] for a stack."""
        return np.asarray(self.slices)[... if self._is_stack else 0]

    @property
    def slice_heights_mm(self) -> Doubles | None:
        """For a cone beam, how far each slice lies from the orbit's plane."""
        if not self.scanner.is_cone:
            return None
        return (np.array(self.slice_numbers) - orbit_slice(self.scanner)) * self.scanner.slice_mm

    def save(self, path: str | Path, **options: Any) -> Path:
        """Write as `-o` does. The other options of the file default to those of the run."""
        given = FileOptions.from_keywords(options | {"output": path})
        if given.output is None:
            raise InputError("save needs a path, got None")
        kind = format_by_suffix(Path(given.output))
        kept = vars(self._options) | ({"format": None} if kind else {})
        if kind and not kind.has_bits:
            kept["bits"] = None
        if kind and not kind.takes_window(given.bits or kept["bits"]):
            kept["window"] = None
        given = FileOptions(**kept | {k: v for k, v in vars(given).items() if v is not None})
        target = target_for(self._path or ARRAY, given)
        check_file(target, self._sources, given)
        with claim(target.path):
            images = self.images_for(target, given, self._notify)
            write_images(target.path, images, target.format.name)
        return target.path

    def save_record(self, path: str | Path) -> Path:
        """Write `record` as `--record` does."""
        check_extra("save_record", path := Path(path), ".json", self._sources)
        with atomic_path(path) as temporary:
            temporary.write_text(as_text(self.record), encoding="utf-8")
        return path

    def images_for(self, target: Target, options: FileOptions, notify: Notify) -> Images:
        pixel_mm, spacing_mm = self.scanner.pixel_mm, options.slice_spacing or self._spacing_mm
        heights_mm, said = self.slice_heights_mm, []
        if heights_mm is not None and self._spacing_mm and spacing_mm:
            heights_mm *= spacing_mm / self._spacing_mm
            if target.format.has_spacing and abs(spacing_mm / self._spacing_mm - 1) > 1e-3:
                text = (
                    f"the slices are {self._spacing_mm:.4g} mm apart, but are written as "
                    f"{spacing_mm:.4g} mm. To change a cone beam's grid, set slice_mm"
                )
                said.append(warning("spacing-relabelled", text))
        numbers, stride = self.slice_numbers, 1
        if len(numbers) > 1 and target.format.has_spacing:
            steps = np.unique(np.abs(np.diff(numbers)))
            stride = max(int(steps[0]), 1)  # a slice may be chosen twice
            is_placed = heights_mm is not None and target.format.name == "dicom"
            if len(steps) > 1 and not is_placed:
                text = "the chosen slices are not uniformly spaced, but are written so"
                said.append(warning("spacing-uneven", text))
            if spacing_mm is None:
                spacing_mm = pixel_mm * stride
                text = (
                    f"the input does not say how far apart its slices are: {spacing_mm:.4g} mm is "
                    "assumed. Set it with --slice-spacing."
                )
                said.append(note("spacing-assumed", text))
            if heights_mm is None and numbers[-1] < numbers[0]:  # or it would be a mirror image
                heights_mm = -spacing_mm * np.arange(len(numbers), dtype=np.float64)
            if target.format.name in ("nifti", "dicom"):
                said.append(SLICES_RUN_DOWN)
        for message in said:
            notify(message)
        # What was said of an earlier file is not true of this one.
        of_run = [one for one in self.messages if one.code not in _OF_WRITING]
        record = self._provenance.record(of_run + said, FileOptions.part_of(options))
        spacing_mm = spacing_mm or pixel_mm
        sizes_mm, unit = (pixel_mm, spacing_mm), (options.water, options.window)
        images = Images(self.slices, *sizes_mm, self._is_stack, *unit, heights_mm, record)
        thickness_mm = self.scanner.slice_mm or spacing_mm / stride
        middle = (self.scanner.image_size - 1) / 2
        axis = middle - self.region.columns.start, middle - self.region.rows.start
        return replace(images, thickness_mm=thickness_mm, bits=options.bits, axis_pixel=axis)

    def _notify(self, message: Message) -> None:
        self.messages.append(message)
        warn(message)
