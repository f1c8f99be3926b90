"""What every writer is given: slices, their size in space, and their unit."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ihqsp.runtime.estimate.metal import grown, metal_in

WHITE_PERCENTILE = 99.9
_JUDGED_SLICES = 10


class Slices(Protocol):
    """An array [slices, rows, columns], or a file that reads as one. It can be read many times."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __iter__(self) -> Iterator[NDArray[np.float32]]: ...


@dataclass(frozen=True)
class Images:
    """Slices of attenuation per mm. Iterating gives them in the unit to be written."""

    slices: Slices
    pixel_mm: float
    slice_spacing_mm: float
    is_stack: bool = True  # if not, the one slice is written without a slice axis
    water_per_mm: float | None = None  # if given, the unit is Hounsfield's
    window: tuple[float, float] | None = None  # black and white, in the unit written
    heights_mm: NDArray[np.float64] | None = None  # of each slice, where the scan fixes them
    record: dict[str, Any] | None = None  # of a reconstruction
    thickness_mm: float | None = None  # of a slice, if that is not the spacing
    bits: int | None = None  # of a TIFF's values
    axis_pixel: tuple[float, float] | None = None  # where that is not the middle
    is_spread: bool = False  # of values, whose zero stays zero in any unit
    progress: Callable[[float], object] = lambda share: None  # of each pass through the slices

    def __len__(self) -> int:
        return self.slices.shape[0]

    def __iter__(self) -> Iterator[NDArray[np.float32]]:
        for index, image in enumerate(self.slices, 1):
            if self.water_per_mm is not None:
                image = image * np.float32(1000 / self.water_per_mm) + np.float32(self._zero)
            yield np.ascontiguousarray(image, "<f4")
            self.progress(index / len(self))

    @property
    def rows(self) -> int:
        return self.slices.shape[1]

    @property
    def columns(self) -> int:
        return self.slices.shape[2]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.slices.shape if self.is_stack else self.slices.shape[1:]

    @property
    def unit(self) -> str:
        return "1/mm" if self.water_per_mm is None else "HU"

    @property
    def stored_record(self) -> dict[str, Any] | None:
        return self.record and self.record | ({"content": "uncertainty"} if self.is_spread else {})

    @property
    def record_text(self) -> str:
        """One line of printable ASCII, which every format can hold. Empty if there is no record."""
        return json.dumps(self.stored_record, allow_nan=False) if self.record else ""

    @property
    def axis(self) -> tuple[float, float]:
        """The column and the row of the axis of rotation."""
        return self.axis_pixel or ((self.columns - 1) / 2, (self.rows - 1) / 2)

    @property
    def step_mm(self) -> float:
        """From one slice to the next. Negative if they were chosen in falling order."""
        falls = self.height_mm(len(self) - 1) < self.height_mm(0)
        return -self.slice_spacing_mm if falls else self.slice_spacing_mm

    def height_mm(self, index: int) -> float:
        if self.heights_mm is None:
            return index * self.slice_spacing_mm
        return float(self.heights_mm[index])

    def corner_mm(self, index: int = 0) -> tuple[float, float, float]:
        """The middle of a slice's first pixel, in DICOM's world: left, posterior, superior.

        The scanner's y points to row 0, which is anterior. Its axes are right-handed, as those of
        this world are, so its z points inferior.
        """
        return (
            -self.axis[0] * self.pixel_mm,
            -self.axis[1] * self.pixel_mm,
            0.0 - self.height_mm(index),
        )

    @property
    def steps_mm(self) -> tuple[float, float, float]:
        """In that world, to the next column, row and slice."""
        return self.pixel_mm, self.pixel_mm, -self.step_mm

    def value_range(self) -> tuple[float, float]:
        """The least and the greatest finite value, or zeros if there is none."""
        least, most = np.inf, -np.inf
        for image in self:
            is_known = np.isfinite(image)
            least = min(least, float(image.min(initial=np.inf, where=is_known)))
            most = max(most, float(image.max(initial=-np.inf, where=is_known)))
        return (least, most) if least <= most else (0.0, 0.0)

    @property
    def _zero(self) -> float:
        """No attenuation, in the unit written."""
        return 0.0 if self.water_per_mm is None or self.is_spread else -1000.0

    def display_window(self) -> tuple[float, float]:
        """The given window, or one from air to the brightest tissue. Metal does not count."""
        if self.window is not None:
            return self.window
        white = air = self._zero
        unit = 1000 / self.water_per_mm if self.water_per_mm else 1
        metal = air + unit * metal_in(self.slices, self.pixel_mm, len(self) // _JUDGED_SLICES + 1)
        for image in self:
            # Leaving out the air lets a small object in a large image set the window too.
            matter = image[(image > air) & ~grown(image > metal, (0, 1), 2)]
            if matter.size:
                white = max(white, float(np.percentile(matter, WHITE_PERCENTILE)))
        return air, white if white > air else air + 1
