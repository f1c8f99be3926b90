"""Words for a geometry that the data contradict. They never name a flag that is already given."""

import math
from dataclasses import dataclass

from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.changes import Changes
from ihqsp.runtime.estimate.rays import axis_cell
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.read.origins import Origins, is_stated

_PARALLEL_FAN_SCALE = 0.05
_SAME_SCALE = 0.12  # the relative error of a fan's width, as the data give it


@dataclass
class Advice:
    scanner: Scanner  # as the file and the user describe it, before any flag applies
    options: ScanOptions
    origins: Origins
    is_counts: bool
    is_cone: bool = False  # `scanner` is then the fan beam in the orbit's plane
    may_repeat: bool = True  # false if whole frames show that the last is not the first again
    is_given: bool = False  # whether a warning has already questioned the geometry

    def for_changes(self, changes: Changes, is_axis_exact: bool = True) -> str:
        parts = []
        if changes.arc_deg:
            names = {180: "a half turn", 360: "a full turn"}
            name = names.get(round(changes.arc_deg), f"an arc of {changes.arc_deg:g} degrees")
            arc_deg = math.copysign(changes.arc_deg, self.scanner.arc_deg)
            parts.append(f"the scan looks like {name}: set arc_deg = {arc_deg:g}")
        if changes.is_reversed:
            fix = "run again without reversing it" if self.options.reverse else "pass --reverse"
            parts.append(f"the rotation looks reversed: {fix}")
        if changes.fan_scale != 1:
            parts.append(self._for_fan(changes.fan_scale))
        if changes.axis is not None:
            parts.append(self._for_axis(changes.axis, is_axis_exact))
        return ". Also, ".join(parts)

    def for_tilt(self, row: int, axis: float) -> str:
        return (
            f"the axis of rotation looks tilted: in slice {row} it is near cell {axis:.1f} and not "
            f"{self._axis:.1f}. To follow it, {self._find_axis}"
        )

    def for_roll(self, found_deg: float, given_deg: float) -> str:
        fix = "pass --roll auto" if self.options.roll is None else "give auto as the roll"
        return f"the detector looks rolled by {found_deg:.2f} degrees and not {given_deg:g}: {fix}"

    def causes(self) -> str:
        """What to check when no change of the geometry fixes the data."""
        causes = ["the angles (degrees, not radians)", "that every length is in mm"]
        if not is_stated(self.origins, "arc_deg"):
            causes[0] = f"the angles (nothing states them, and arc_deg is {self.scanner.arc_deg:g})"
        if self.options.layout is None:
            causes.append("--layout")
        if not self.is_counts:
            causes.append("whether these are raw counts")
        if self.scanner.beam == "parallel":
            causes.append("whether the beam is a fan")
        elif self.is_cone:
            causes += ["center_offset_rows", "whether the orbit is helical or tilted"]
        else:
            causes.append('whether this is an outer row of a cone beam (beam = "cone-flat")')
        return f"Check {', '.join(causes)}, and whether the object moved"

    @property
    def _axis(self) -> float:
        center = self.options.center
        return axis_cell(self.scanner) if center in (None, "auto") else float(center or 0)

    @property
    def _find_axis(self) -> str:
        return "pass --center auto" if self.options.center is None else "give auto as the cell"

    def _for_axis(self, axis: float, is_exact: bool) -> str:
        fix = self._find_axis
        if not is_exact:
            fix = f"try {'values of --center' if self.options.center is None else 'cells'} near it"
        if not is_stated(self.origins, "arc_deg") and abs(self.scanner.arc_deg) == 180:
            fix += ", or set arc_deg if the scan is no half turn"
        found = f"near cell {axis:.1f} and not {self._axis:.1f}"
        return f"the axis of rotation looks off centre, {found}: {fix}"

    def _for_fan(self, scale: float) -> str:
        """The data give only the fan's angle. Each usual mistake changes that by its own factor."""
        scanner = self.scanner
        to_center, to_detector = scanner.source_to_center_mm, scanner.source_to_detector_mm or 0
        if not is_stated(self.origins, "cell_mm"):
            return "the default scanner does not fit the data: describe yours in a scanner file"
        if scale < _PARALLEL_FAN_SCALE:
            return 'the beam looks parallel: set beam = "parallel", or check every length'

        def is_near(factor: float) -> bool:
            return abs(math.log(scale / factor)) < _SAME_SCALE

        cell_mm = scanner.cell_mm / self.options.bin  # as a scanner file gives it
        finding = f"the fan looks {scale:.2g} times as wide as the lengths say"
        if is_near(scanner.magnification):
            return (
                f"{finding}. Is cell_mm the pitch at the axis? It must be the pitch at the "
                f"detector: set cell_mm = {cell_mm * scanner.magnification:.5g}"
            )
        if to_center and is_near(to_detector / (to_center + to_detector)):
            return (
                f"{finding}. Is the detector's distance measured from the axis? If so, set "
                f"source_to_detector_mm = {to_center + to_detector:g}"
            )
        if is_near(10) or is_near(0.1):
            finding += ": are the units mixed, with cm for mm?"
            scale = 10 ** round(math.log10(scale))
        else:
            finding += "."
        return (
            f"{finding} Check both distances, and that cell_mm is the pitch at the detector, as "
            f"the data are stored. With these distances, set cell_mm = {cell_mm * scale:.3g}"
        )
