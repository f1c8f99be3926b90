"""Find the data among a file's named arrays, with the angles, flats and darks beside them."""

import posixpath
import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import MAX_VIEWS
from ihqsp.engine.scanner_checks import RADIAN_SPAN
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.read.arrays import load
from ihqsp.runtime.read.source import (
    Array,
    Request,
    Source,
    check_numeric,
    describe_shape,
    is_numeric,
)

_NAMES = {
    "flats": r"(data_?)?(flat|white|bright)s?(_?fields?)?|open_?beam",
    "darks": r"(data_?)?darks?(_?fields?)?",
    "angles": r"(rotation_?|projection_?)?(angle|theta)s?(_?(deg|rad)[a-z]*)?",
}
_LEAST_LENGTH = 4  # shorter axes belong to settings, such as a 3 x 3 matrix
_MOST_LISTED = 20
_MM_PER_UNIT = {
    name: mm
    for names, mm in {
        "m meter metre": 1e3,
        "cm centimeter centimetre": 10.0,
        "mm millimeter millimetre": 1.0,
        "um µm μm micron micrometer micrometre": 1e-3,
        "nm nanometer nanometre": 1e-6,
    }.items()
    for name in names.split()
}


def choose_name(arrays: Mapping[str, Array], request: Request) -> str:
    """The array that the key names, or the only one that could be meant."""
    if request.key is not None:
        names = _matching(request.key, arrays)
        problem = f"has no array named {request.key!r}"
    else:
        names = _plausible(arrays, request.role)
        problem = "holds no array of numbers that could be a scan"
    if len(names) == 1:
        check_numeric(arrays[names[0]].dtype, f"{names[0]} in {request.path}")
        return names[0]
    if names:
        raise several_arrays({name: arrays[name] for name in names}, request)
    if request.key is None and arrays and all(a.dtype.hasobject for a in arrays.values()):
        check_numeric(np.dtype(object), request.path)
    raise InputError(f"{request.path} {problem}. It holds: {_listing(arrays) or 'nothing'}")


def several_arrays(arrays: Mapping[str, Array], request: Request) -> InputError:
    fix = "choose one with --key" if request.role == "data" else "save the right one on its own"
    return InputError(f"{request.path} holds several arrays; {fix}: {_listing(arrays)}")


def source_around(name: str, arrays: Mapping[str, Array], request: Request) -> Source:
    source = Source(arrays[name], takes_key=True)
    if request.role != "data":
        return source
    folder = posixpath.dirname(name)
    beside = {
        _role_of(other): other
        for other in sorted(arrays, reverse=True)
        if other != name and posixpath.dirname(other) == folder and is_numeric(arrays[other].dtype)
    }
    source.flats = arrays[beside["flats"]] if "flats" in beside else None
    source.darks = arrays[beside["darks"]] if "darks" in beside else None
    if "angles" in beside and np.prod(arrays[beside["angles"]].shape) > 1:
        angles = beside["angles"]
        unit = unit_of(arrays[angles]) or angles.rpartition("/")[2]
        source.scanner_fields["angles_deg"] = to_degrees(arrays[angles], unit, request.notify)
    return source


def to_degrees(stored: Array, unit: str, notify: Notify) -> NDArray[np.float64]:
    """Angles that span no more than 2π are radians whatever their label, which is often wrong."""
    if np.prod(stored.shape, dtype=float) > 4 * MAX_VIEWS:
        raise InputError(
            f"the file claims {describe_shape(stored.shape)} angles; the limit is {MAX_VIEWS} views"
        )
    angles = load(stored).astype(np.float64).ravel()
    if re.search("(?<![a-z])(m|milli-?)rad", unit.lower()):
        return np.degrees(angles / 1000)
    if re.search("(?<!g)rad", unit.lower()):  # Grad, gradi and grados are degrees
        return np.degrees(angles)
    known = angles[np.isfinite(angles)]
    if known.size > 1 and 0 < np.ptp(known) <= RADIAN_SPAN:
        notify(f"the file's angles span only {np.ptp(known):.3g}, so they are taken as radians")
        return np.degrees(angles)
    return angles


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


def _role_of(name: str) -> str:
    last = name.rpartition("/")[2].lower()
    return next((role for role, words in _NAMES.items() if re.fullmatch(words, last)), "data")


def _plausible(arrays: Mapping[str, Array], role: str) -> list[str]:
    numeric = [name for name, array in arrays.items() if is_numeric(array.dtype)]
    if role != "data" and (named := [name for name in numeric if _role_of(name) == role]):
        return named
    least_axes = 2 if role == "data" else 1
    return [
        name
        for name in numeric
        if _role_of(name) == "data"
        and sum(length >= _LEAST_LENGTH for length in arrays[name].shape) >= least_axes
    ]


def _matching(key: str, arrays: Mapping[str, Array]) -> list[str]:
    """A whole name, else the end of one, else a group that holds plausible arrays."""
    for spelling in (key.strip("/"), key.strip("/").replace(".", "/")):
        if spelling in arrays:
            return [spelling]
        inside = {name: a for name, a in arrays.items() if name.startswith(f"{spelling}/")}
        ending = [name for name in arrays if name.endswith(f"/{spelling}")]
        if names := ending or _plausible(inside, "data"):
            return names
    return []


def _listing(arrays: Mapping[str, Array]) -> str:
    largest = sorted(arrays, key=lambda name: -np.prod(arrays[name].shape, dtype=float))
    entries = [
        f"{name} ({describe_shape(arrays[name].shape)}, {arrays[name].dtype.name})"
        for name in largest[:_MOST_LISTED]
    ]
    return ", ".join(entries + ["..."] * (len(largest) > _MOST_LISTED))
