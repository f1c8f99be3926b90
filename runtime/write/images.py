"""What every writer is given: slices, their size in space, and their unit."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

WHITE_PERCENTILE = 99.9  # a few pixels of metal must not darken all the rest


class Slices(Protocol):
    """An array [slices, size, size], or a file that reads as one. It can be read many times."""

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
    def size(self) -> int:
        return self.slices.shape[-1]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.slices.shape if self.is_stack else self.slices.shape[1:]

    @property
    def unit(self) -> str:
        return "1/mm" if self.water_per_mm is None else "HU"

    @property
    def record_text(self) -> str:
        """One line of printable ASCII, which every format can hold. Empty if there is no record."""
        spread = {"content": "uncertainty"} if self.is_spread else {}
        return json.dumps(self.record | spread, allow_nan=False) if self.record else ""

    @property
    def half_width_mm(self) -> float:
        """From the axis of rotation to the centre of an edge pixel."""
        return (self.size - 1) / 2 * self.pixel_mm

    @property
    def step_mm(self) -> float:
        """From one slice to the next. Negative if they were chosen in falling order."""
        falls = self.height_mm(len(self) - 1) < self.height_mm(0)
        return -self.slice_spacing_mm if falls else self.slice_spacing_mm

    def height_mm(self, index: int) -> float:
        if self.heights_mm is None:
            return index * self.slice_spacing_mm
        return float(self.heights_mm[index])

    @property
    def _zero(self) -> float:
        """No attenuation, in the unit written."""
        return 0.0 if self.water_per_mm is None or self.is_spread else -1000.0

    def display_window(self) -> tuple[float, float]:
        """The given window, or one from air to the brightest tissue of the whole stack."""
        if self.window is not None:
            return self.window
        white = air = self._zero
        for image in self:
            # Leaving out the air lets a small object in a large image set the window too.
            matter = image[image > air]
            if matter.size:
                white = max(white, float(np.percentile(matter, WHITE_PERCENTILE)))
        return air, white if white > air else air + 1


def to_grey(image: NDArray[np.float32], window: tuple[float, float]) -> NDArray[np.uint8]:
    """Map a window to 0..255. NaN becomes black."""
    black, white = window
    fraction = np.nan_to_num((image.astype(np.float64) - black) / (white - black))
    return np.rint(255 * fraction.clip(0, 1)).astype(np.uint8)
