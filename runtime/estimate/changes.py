"""The ways in which a scan's geometry is commonly wrong."""

import math
from typing import NamedTuple

from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.rays import with_axis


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
