"""The geometry as it is stated, the ways in which it is commonly wrong, and the words for a fix."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.rays import axis_cell, with_axis
from ihqsp.runtime.messages import Message, Notify
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.read.origins import Origins, is_stated
from ihqsp.runtime.read.scan_file import Roll

_PARALLEL_FAN_SCALE = 0.05
_SAME_SCALE = 0.12  # the relative error of a fan's width, as the data give it


class Changes(NamedTuple):
    """To a scanner. The defaults change nothing."""

    arc_deg: float | None = None  # its size; the direction stays
    has_end: bool = False  # the last view is at the end of the arc
    is_reversed: bool = False
    fan_scale: float = 1.0
    axis: float | None = None

    def how_many(self) -> int:
        return sum(value != default for value, default in zip(self, Changes(), strict=True))

    def applied_to(self, scanner: Scanner) -> Scanner:
        if self.is_reversed and scanner.angles_deg is not None:
            scanner = scanner.replace(angles_deg=-scanner.view_angles_deg)
        elif self.is_reversed or self.arc_deg or self.has_end:
            arc_deg = math.copysign(self.arc_deg or scanner.arc_deg, scanner.arc_deg)
            arc_deg *= scanner.views / (scanner.views - self.has_end)
            scanner = scanner.replace(arc_deg=-arc_deg if self.is_reversed else arc_deg)
        if self.fan_scale != 1:  # the grid plays no part, but must stay clear of the source
            cell_mm = scanner.cell_mm * self.fan_scale
            scanner = scanner.replace(cell_mm=cell_mm, pixel_mm=None, image_size=2)
        return scanner if self.axis is None else with_axis(scanner, self.axis)


@dataclass
class NominalGeometry:
    """What the file and the user say. Its fixes never name a flag that is already given."""

    recorded: Scanner  # before any flag applies
    roll: Roll | None
    options: ScanOptions
    origins: Origins  # an estimate enters what it takes from the data
    is_counts: bool
    may_repeat: bool = True  # false if whole frames show that the last is not the first again
    is_questioned: bool = False  # by a warning

    @cached_property
    def scanner(self) -> Scanner:
        """In the orbit's plane."""
        return self.recorded.in_plane

    @property
    def roll_deg(self) -> float:
        roll = self.roll if self.options.corrects("roll") else None
        return roll.degrees if roll and roll.has_sign else 0.0

    def with_flags(self) -> Scanner:
        """After --reverse and --center."""
        scanner, center = self.scanner, self.options.center
        if self.options.reverse and scanner.angles_deg is not None:
            scanner = scanner.replace(angles_deg=-scanner.view_angles_deg)
        elif self.options.reverse:
            scanner = scanner.replace(start_deg=-scanner.start_deg, arc_deg=-scanner.arc_deg)
        if center == "auto":
            return scanner
        axis = axis_cell(scanner) if center is None else float(center)
        if not -0.5 <= axis <= scanner.detector_cells - 0.5:
            raise InputError(
                f"the axis of rotation, at cell {axis:g}, is off the detector's cells 0 to "
                f"{scanner.detector_cells - 1}. --center counts from the first cell, and "
                "center_offset_cells from the middle"
            )
        return scanner if center is None else with_axis(scanner, axis)

    def question(self, notify: Notify, message: Message) -> None:
        self.is_questioned = True
        notify(message)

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
        elif self.recorded.is_cone:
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
        text = f"the fan looks {scale:.2g} times as wide as the lengths say"
        if is_near(scanner.magnification):
            return (
                f"{text}. Is cell_mm the pitch at the axis? It must be the pitch at the "
                f"detector: set cell_mm = {cell_mm * scanner.magnification:.5g}"
            )
        if to_center and is_near(to_detector / (to_center + to_detector)):
            return (
                f"{text}. Is the detector's distance measured from the axis? If so, set "
                f"source_to_detector_mm = {to_center + to_detector:g}"
            )
        if is_near(10) or is_near(0.1):
            text += ": are the units mixed, with cm for mm?"
            scale = 10 ** round(math.log10(scale))
        else:
            text += "."
        return (
            f"{text} Check both distances, and that cell_mm is the pitch at the detector, as "
            f"the data are stored. With these distances, set cell_mm = {cell_mm * scale:.3g}"
        )
