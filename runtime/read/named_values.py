"""The small values beside the data, with their units, looked up by their usual names."""

import math
import posixpath
import re
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import MAX_VIEWS
from ihqsp.engine.scanner_checks import RADIAN_SPAN
from ihqsp.runtime.messages import Notify, note
from ihqsp.runtime.read.arrays import Array, load
from ihqsp.runtime.read.scan_file import describe_shape, is_numeric

_MOST_VALUES = 12 * MAX_VIEWS  # ASTRA's vectors
_UNITS_IN_NAMES = ("mm", "cm", "um", "microns", "micron", "m")
_WITH_UNIT = re.compile(r"(-?\d{1,9}(?:\.\d+)?) *([^\W\d]+)")
_BOOKKEEPING = re.compile(r"time|date|index|indices|unique|number|count(er)?$|ids?$|key|epicsts")
_ANGLE_WORD = re.compile("[a-z]*(?<!tri)(?<!rect)(angle|tilt|theta)s?")
_OTHER_ANGLE = re.compile(
    "(fan|cone|det|cell|ray|bragg|two|2|delta|err|flat|white|dark|step|speed|offset|lamino).*"
)
_BARE = (
    "data",
    "value",
    "values",
    "array",
    "list",
    "position",
    "positions",
    "deg",
    "degrees",
    "rad",
)
_TWO_TURNS_RAD = 13.0
_GOLDEN_STEPS_RAD = np.pi * np.array([(5**0.5 - 1) / 2, 3 - 5**0.5, 5**0.5 - 1])
_MM_PER_UNIT = {
    name: mm
    for names, mm in {
        "m meter metre": 1e3,
        "in inch inche": 25.4,  # the plural's s is dropped
        "cm centimeter centimetre": 10.0,
        "mm millimeter millimetre": 1.0,
        "um µm μm micron micrometer micrometre": 1e-3,
        "nm nanometer nanometre": 1e-6,
    }.items()
    for name in names.split()
}


def plain(name: str) -> str:
    """detPixelSize, det_pixel_size and "Det pixel size" are one name."""
    return re.sub("[^a-z0-9]", "", name.lower())


def text_in(array: Array | None) -> str:
    if array is None or math.prod(array.shape) != 1:
        return ""
    if array.dtype.hasobject and not hasattr(array, "attrs"):  # pickled, and not HDF5's text
        return ""
    return as_text(load(array))


def numbers_in(array: Array | None) -> NDArray[np.float64] | None:
    """None if there is no such array, or it is large, or it holds words."""
    if array is None or not 0 < math.prod(array.shape) <= _MOST_VALUES:
        return None
    if is_numeric(array.dtype) or array.dtype == bool:
        return np.squeeze(load(array)).astype(np.float64)
    with suppress(ValueError):
        return np.array(float(text_in(array)))
    return None


def number_in(array: Array | None) -> float | None:
    """One finite number, which the file may repeat for each frame."""
    values = numbers_in(array)
    if values is None or not np.isfinite(values).all():
        return None
    return float(values.flat[0]) if np.allclose(values, values.flat[0], 1e-6, 0) else None


def length_mm(array: Array | None, default_unit: str = "") -> float | None:
    """None unless it is one number with a known unit. Files write 0 for unknown."""
    value, unit = number_in(array), unit_of(array) or default_unit
    if value is None and (written := _WITH_UNIT.fullmatch(text_in(array))):
        value, unit = float(written[1]), written[2]
    unit_mm = mm_per(unit)
    return value * unit_mm if value and unit_mm else None


def to_degrees(stored: Array, unit: str, notify: Notify) -> NDArray[np.float64]:
    """Angles that span no more than 2π are radians whatever their label, which is often wrong."""
    if np.prod(stored.shape, dtype=float) > 4 * MAX_VIEWS:
        raise InputError(
            f"the file claims {describe_shape(stored.shape)} angles; the limit is {MAX_VIEWS} views"
        )
    try:
        angles = load(stored).astype(np.float64).ravel()
    except (TypeError, ValueError):
        raise InputError("the file's angles are not numbers; is it damaged?") from None
    if re.search("(?<![a-z])(m|milli-?)rad", unit.lower()):
        return np.degrees(angles / 1000)
    if re.search("(?<!g)rad", unit.lower()):  # Grad, gradi and grados are degrees
        return np.degrees(angles)
    known = angles[np.isfinite(angles)]
    if known.size > 1 and 0 < np.ptp(known) <= RADIAN_SPAN:
        text = f"the file's angles span only {np.ptp(known):.3g}, so they are taken as radians"
        notify(note("angles-in-radians", text))
        return np.degrees(angles)
    if known.size > 3 and "deg" not in unit.lower() and _are_turns_in_radians(known):
        span = np.degrees(np.ptp(known))
        text = f"the file's angles have no unit, and are taken as radians: {span:.5g} degrees"
        notify(note("angles-in-radians", text))
        return np.degrees(angles)
    return angles


def _are_turns_in_radians(angles: NDArray[np.float64]) -> bool:
    """Past two turns, only if the steps are round numbers of degrees when they are read so."""
    span = np.ptp(angles)
    if span <= _TWO_TURNS_RAD:
        return bool(span > 0)
    step = span / (len(angles) - 1)
    arcs = np.array([span, span + step])

    def is_whole(values: NDArray[np.float64]) -> bool:
        return bool(np.any(np.abs(values - np.round(values)) < 3e-7 * values))

    if is_whole(np.append(arcs, 100 * step)):
        return False
    is_golden = np.isclose(step, _GOLDEN_STEPS_RAD, 1e-4).any()
    is_few_turns = span < 45 and is_whole(np.degrees(arcs))  # more would be whole by chance
    return bool(is_golden or is_few_turns or is_whole(arcs / np.pi))


def text_attribute(array: object, name: str) -> str:
    attributes = getattr(array, "attrs", {})
    return as_text(attributes[name]) if name in attributes else ""


def unit_of(array: object) -> str:
    return text_attribute(array, "units") or text_attribute(array, "unit")


def mm_per(unit: str) -> float | None:
    """None if it is no unit of length."""
    return _MM_PER_UNIT.get(unit.lower().rstrip("s"))


def as_text(value: object) -> str:
    parts = np.ravel(np.asarray(value)).tolist()
    words = [p.decode(errors="replace") if isinstance(p, bytes) else str(p) for p in parts]
    return ":".join(words).strip()


def varying_lists(arrays: Mapping[str, Array], lengths: set[int]) -> dict[str, int]:
    """The lists of these lengths that could say something of each view, with their lengths."""
    found = {}
    for name, array in arrays.items():
        size = math.prod(array.shape)
        is_list = size in lengths and size in array.shape and size > 3 and is_numeric(array.dtype)
        if is_list and not _BOOKKEEPING.search(plain(posixpath.basename(name))):
            with suppress(OSError):  # what we do not use need not be readable
                if number_in(array) is None:
                    found[name] = size
    return found


def only_angle_list(arrays: Mapping[str, Array], lengths: set[int]) -> str | None:
    """The one list of such a length that is named for angles or tilts, itself or by its group."""

    def is_named(name: str) -> bool:
        text = re.sub("(?<=[a-z])(?=[A-Z])", " ", "/".join(name.split("/")[-2:])).lower()
        group, _, last = text.rpartition("/")
        words = re.findall(
            "[a-z]+|2(?= ?_?theta)", f"{group} {last}" if plain(last) in _BARE else last
        )
        return any(map(_ANGLE_WORD.fullmatch, words)) and not any(
            map(_OTHER_ANGLE.fullmatch, words)
        )

    named = {name: array for name, array in arrays.items() if is_named(name)}
    # A file may hold one list under several names.
    found = {load(named[name]).tobytes(): name for name in varying_lists(named, lengths)}
    return next(iter(found.values())) if len(found) == 1 else None


class NamedValues:
    """Remembers what was asked for, so that the rest can be named."""

    def __init__(self, arrays: Mapping[str, Array], data_name: str) -> None:
        home, last = posixpath.split(data_name)
        # What lies beside another array of the same name describes that other scan.
        others = tuple(
            f"{folder}/"
            for folder, name in map(posixpath.split, arrays)
            if name == last and folder and not f"{home}/".startswith(f"{folder}/")
            if sum(length > 1 for length in arrays[f"{folder}/{name}"].shape) > 1
        )

        def distance(name: str) -> tuple[int, int, str]:
            shared = posixpath.commonpath([f"/{home}", f"/{posixpath.dirname(name)}"])
            return -len(shared), name.count("/"), name

        names = [name for name in arrays if name != data_name and not name.startswith(others)]
        self.arrays = {name: arrays[name] for name in sorted(names, key=distance)}
        self._spellings = {
            name: {plain("".join(name.split("/")[-parts:])) for parts in (1, 2)} for name in names
        }
        # Compiling a pattern costs more than all else here, so none is tried in vain.
        lasts = [plain(name) for name in names]
        self._units_in_names = [u for u in _UNITS_IN_NAMES if any(n.endswith(u) for n in lasts)]
        self.known: set[str] = set()
        self.unit = self.text("(distance|length)units?") or "mm"

    def find(self, pattern: str) -> list[str]:
        """The nearest to the data comes first. A name may start with that of its group."""
        if not self.arrays:
            return []
        fits = re.compile(pattern).fullmatch
        return [name for name in self.arrays if any(map(fits, self._spellings[name]))]

    def take(self, pattern: str) -> list[str]:
        self.known.update(names := self.find(pattern))
        return names

    def text(self, pattern: str) -> str:
        """Of all that have such a name, in lower case."""
        return " ".join(text_in(self.arrays[name]) for name in self.take(pattern)).lower().strip()

    def numbers(self, pattern: str) -> NDArray[np.float64] | None:
        return next((numbers_in(self.arrays[name]) for name in self.take(pattern)), None)

    def number(self, pattern: str) -> float | None:
        return next((number_in(self.arrays[name]) for name in self.take(pattern)), None)

    def degrees(self, pattern: str) -> float | None:
        """One angle, which is in degrees unless its attribute or its name says radians."""
        for name in self.find(f"(?:{pattern})((in)?(deg|rad)[a-z]*)?"):
            if (value := number_in(self.arrays[name])) is not None:
                self.known.add(name)
                unit = unit_of(self.arrays[name]).lower() or plain(name)
                return math.degrees(value) if re.search("rad(ians?)?$", unit) else value
        return None

    def length_mm(self, pattern: str) -> float | None:
        """In the unit that its attribute, its name or the file gives; otherwise in mm."""
        units = dict.fromkeys(self.find(pattern), self.unit)
        for unit in self._units_in_names:
            units = dict.fromkeys(self.find(f"(?:{pattern})(?:in)?{unit}"), unit) | units
        for name in filter(units.__contains__, self.arrays):
            if (length := length_mm(self.arrays[name], units[name])) is not None:
                self.known.update(units)
                return length
        return None
