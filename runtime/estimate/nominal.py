"""The geometry as it is stated, and the words for each fix of it."""

import math
from dataclasses import dataclass

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.rays import axis_cell, turned_back, with_axis
from ihqsp.runtime.messages import Message, Notify
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.read.origins import Origins, is_stated
from ihqsp.runtime.read.scan_file import Roll

_PARALLEL_FAN_SCALE = 0.05
_SAME_SCALE = 0.12  # the relative error of a fan's width, as the data give it


@dataclass
class NominalGeometry:
    """What the file and the user say. Its fixes never name a flag that is already given."""

    recorded: Scanner  # before any flag applies
    roll: Roll | None
    options: ScanOptions
    origins: Origins  # an estimate enters what it takes from the data
    is_counts: bool
    is_questioned: bool = False  # by a warning
    has_alarm: bool = False  # as no geometry explains the views

    @property
    def roll_deg(self) -> float:
        roll = self.roll if self.options.corrects("roll") else None
        return roll.degrees if roll and roll.has_sign else 0.0

    def with_flags(self) -> Scanner:
        """After --reverse and --center."""
        scanner, center = self.recorded, self.options.center
        scanner = turned_back(scanner) if self.options.reverse else scanner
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

    def for_arc(self, arc_deg: float, stretch: float) -> str:
        if self.recorded.angles_deg is not None:
            return (
                f"the scan seems to turn {stretch:.3g} times as far as its angles say: check them"
            )
        if self.options.views:  # arc_deg is that of all the file's views
            return f"the kept views span {arc_deg:g} degrees: multiply arc_deg by {stretch:.3g}"
        name = {180.0: "a half turn", 360.0: "a full turn"}.get(arc_deg, f"{arc_deg:g} degrees")
        signed_deg = math.copysign(arc_deg, self.recorded.arc_deg)
        return f"the scan looks like {name}: set arc_deg = {signed_deg:g}"

    def for_direction(self) -> str:
        fix = "run again without reversing it" if self.options.reverse else "pass --reverse"
        return f"the rotation looks reversed: {fix}"

    def for_axis(self, axis: float) -> str:
        found = f"near cell {axis:.1f} and not {self._axis:.1f}"
        return f"the axis of rotation looks off centre, {found}: {self._find_axis}"

    def for_tilt(self, row: int, axis: float) -> str:
        return (
            f"the axis of rotation looks tilted: in slice {row} it is near cell {axis:.1f} and not "
            f"{self._axis:.1f}. To follow it, {self._find_axis}"
        )

    @property
    def _axis(self) -> float:
        center = self.options.center
        return axis_cell(self.recorded) if center in (None, "auto") else float(center or 0)

    @property
    def _find_axis(self) -> str:
        return "pass --center auto" if self.options.center is None else "give auto as the cell"

    def for_fan(self, scale: float) -> str:
        """The data give only the fan's angle. Each usual mistake changes that by its own factor."""
        scanner = self.recorded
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
