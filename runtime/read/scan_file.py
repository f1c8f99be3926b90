"""What every reader returns: an array that is read on demand, and what the file says of it."""

import math
import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import MAX_CELLS
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.read.arrays import Array, Index, Layout

MAX_SLICES = 1_000_000
_MOST_PIXELS_PER_BYTE = 1100  # a little more than Deflate reaches on a blank frame
DISTANCES = ("source_to_center_mm", "source_to_detector_mm")
_FILE_LIBRARIES = re.compile(
    r"(h5py|hdf5plugin|tifffile|PIL|olefile|zipfile|scipy\.io|pydicom|mrcfile"
    r"|numpy\.lib\._?(format|npyio)\w*)\b"
)


class Roll(NamedTuple):
    """A detector's turn in its plane: positive if the axis is on higher cells in higher rows."""

    setting: str  # as the file writes it
    degrees: float
    has_sign: bool = True  # false if we do not know which way the format counts


class Labels(NamedTuple):
    """What tells a scan's files apart, in the order in which they are read."""

    paths: list[Path]
    counters: list[int] | None = None
    angles_deg: NDArray[np.float64] | None = None  # numbers in the names that could be angles
    are_angles: bool = False  # whether they plainly are


@dataclass
class ScanFile:
    """A reader only states what its file says. Opening the scan checks it and applies it.

    Cells and rows count from 0 in `array`, and a whole number is the middle of a pixel.
    """

    array: Array  # `Absent` if the file describes projections that are not there
    paths: list[Path] = field(default_factory=list)  # of the files whose content is used
    frame_paths: dict[str, list[Path]] = field(default_factory=dict)  # of "flats" and "darks"
    layout: Layout | None = None  # only where the format fixes it
    # Of `Scanner`. The beam may also be "cone-curved", whose rows can only be taken as fans.
    fields: dict[str, Any] = field(default_factory=dict)
    # What is only the format's custom: a field, "direction", "byte_order" or "shift_sign";
    # or "drift", for shifts that may have either sign, or may already be undone. Of heights,
    # a feed or a tilt, only the sign is assumed.
    assumed: set[str] = field(default_factory=set)
    file_pattern: str | None = None  # of numbered files, which may be projections or sinograms
    labels: Labels | None = None  # of such files
    axis_cell: float | None = None  # in place of center_offset_cells
    # For the data to choose from: a setting and the cells that it could put the axis at, the
    # likeliest first; and a setting with other angles than those in `fields`.
    axis_choices: tuple[str, list[float]] | None = None
    other_angles: tuple[str, NDArray[np.float64]] | None = None
    row_mm: float | None = None  # the pitch of the rows at the detector, if not that of the cells
    orbit_row: float | None = None  # the row that is level with the source, if not the middle one
    row_offset: float = 0  # in place of orbit_row: from the middle row
    roll: Roll | None = None
    flips_rows: bool = False  # whether a cone beam's volume would otherwise be a mirror image
    is_counts: bool = False  # need not be set if there are flats or darks
    flats: Array | None = None  # frames, or one number for every pixel
    darks: Array | None = None
    exposure_s: float | None = None  # of a frame of `array`, where the monitor is 1
    flat_exposure_s: float | None = None
    # One value for each view. A shift is how far the object's shadow lies from its true place,
    # in pixels, towards higher cell or row numbers. The monitor is 1 for the beam of the flats.
    cell_shifts: NDArray[np.float64] | None = None
    row_shifts: NDArray[np.float64] | None = None
    monitor: NDArray[np.float64] | None = None
    left_out: list[str] = field(default_factory=list)  # each ends "not used from the file: ..."
    unused_lists: dict[str, int] = field(default_factory=dict)  # named if as long as the views
    # Why a value of the file cannot be used, by its name in `Origins`, or "flats" or "darks".
    # Each is an error, unless the user gives that value.
    problems: dict[str, str] = field(default_factory=dict)
    # Scans that were joined, one after the other. Each has its own axis and drift to settle.
    parts: list["ScanFile"] = field(default_factory=list)
    takes_key: bool = False  # whether the file names its arrays

    @property
    def is_cone(self) -> bool:
        return str(self.fields.get("beam")).startswith("cone")

    @property
    def magnification(self) -> float:
        near, far = (self.fields.get(name) for name in DISTANCES)
        return far / near if near and far else 1.0


@dataclass(frozen=True)
class Absent:
    """Projections that a file describes but lacks. `ihqsp inspect` can still show the geometry."""

    shape: tuple[int, ...]  # 0 where a length is not known
    problem: str  # the cause and the fix
    dtype: np.dtype[Any] = field(default=np.dtype(np.float32))

    def __getitem__(self, index: Index) -> NDArray[Any]:
        raise InputError(self.problem)


@dataclass(frozen=True)
class Request:
    """One file to open. Whatever the reader must keep open goes on ``resources``."""

    path: Path
    resources: ExitStack
    notify: Notify
    options: ScanOptions
    role: str = "data"  # or "flats" or "darks", which may be a single row
    given: dict[str, Any] = field(default_factory=dict)  # the user's fields of `Scanner`
    # Readers judge no pixels, so they ask whether an array is plainly [slices, views, cells].
    is_sinogram: Callable[[Array], bool] = lambda _: False

    @property
    def has_angles(self) -> bool:
        """Whether the user gives them."""
        return self.options.angles is not None or bool({"angles_deg", "arc_deg"} & {*self.given})

    @property
    def key(self) -> str | None:
        return self.options.key if self.role == "data" else None


class Damaged(Exception):
    """What is wrong with a file, for `reading` to put beside its name."""


@contextmanager
def reading(path: object) -> Iterator[None]:
    """Name the file if it cannot be read. A fault of our own code is not blamed on the file."""
    try:
        yield
    except (InputError, Warning):  # a caller may have made warnings errors
        raise
    except MemoryError as error:
        raise InputError(f"{path} needs more memory than there is, or is damaged") from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"cannot read {path}: {os.strerror(error.errno)}") from error
        if not (isinstance(error, Damaged) or _is_from_library(error)):
            raise
        raise InputError(
            f"cannot read {path}, which is truncated or damaged ({error!s:.200}); "
            "copy or export it again"
        ) from error


def _is_from_library(error: Exception) -> bool:
    """Libraries raise nearly anything on damaged files, so what counts is where it arose."""
    import traceback

    for frame, _ in reversed([*traceback.walk_tb(error.__traceback__)]):
        module = frame.f_globals.get("__name__", "")
        if module.startswith("ihqsp.") or _FILE_LIBRARIES.match(module):
            return not module.startswith("ihqsp.")
    return False


def is_numeric(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "iuf"


def check_numeric(dtype: np.dtype[Any], name: object) -> None:
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded because they can run "
            "code; save a plain array of numbers with numpy.save"
        )
    if not is_numeric(dtype):
        kind = "complex numbers" if dtype.kind == "c" else f"values of type {dtype}"
        raise InputError(f"{name} holds {kind}; save the data as real numbers")


def check_fits_memory(shape: tuple[int, ...], item_bytes: int, name: object) -> None:
    """For data that must be loaded whole: refuse before allocating."""
    needed = math.prod(shape) * item_bytes
    if needed > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2:
        raise InputError(
            f"{name} claims the shape {describe_shape(shape)}, or {needed / 1e9:.3g} GB, too large "
            "to load at once. If that is right, save it as .npy, HDF5 or TIFF, which are streamed"
        )


def check_could_unpack(shape: tuple[int, ...], stored_bytes: int) -> None:
    """For a compressed frame: refuse an impossible size before allocating."""
    if max(shape) > MAX_CELLS or math.prod(shape) > _MOST_PIXELS_PER_BYTE * stored_bytes:
        raise Damaged(f"it claims {describe_shape(shape)} pixels in {stored_bytes} bytes")


def describe_shape(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape)) or "1"
