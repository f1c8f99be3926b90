"""Find the data among a file's named arrays, and the flats and darks beside them."""

import posixpath
import re
from collections.abc import Mapping

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.arrays import Array
from ihqsp.runtime.read.folders import listing
from ihqsp.runtime.read.scan_file import (
    Request,
    ScanFile,
    check_numeric,
    describe_shape,
    is_numeric,
)

ANGLE_NAMES = r"(rotation_?|projection_?)?(angle|theta)s?(_?(in_?)?(deg|rad)[a-z]*)?"
_FRAMES = (  # a series has a #
    r"((data|img|images?|mean|avg)_?)?({})s?(_?(field|current)s?)?"
    r"(_?(image|img|frame)s?|_?(data|mean|avg))?([_ -]*#.*)?|.*{}_#.*"
)
_NAMES = {
    "flats": _FRAMES.format("flat|white|bright|open_?beam|ob|img_bkg", "bak"),
    "darks": _FRAMES.format("dark|dc", "drk"),
    "angles": ANGLE_NAMES,
    "geometry": "vectors",
}
_DATA_NAMES = r"sino(gram)?s?|proj(ection)?s?|data|(img_)?tomo"
_LIKE_DATA_NAMES = r".*sino.*|(.*_)?proj(ection)?s?_?data|.*_proj(ection)?s"
_LEAST_LENGTH = 4  # shorter axes belong to settings, such as a 3 x 3 matrix


def choose_name(arrays: Mapping[str, Array], request: Request) -> str:
    """The array that the key names, or the only one that could be meant."""
    if request.key is not None:
        names = _matching(request.key, arrays)
        problem = f"has no array named {request.key!r}"
    else:
        names = _plausible(arrays, request.role)
        names = _named_as_data(names) if request.role == "data" else names
        problem = "holds no array of numbers that could be a scan"
    if len(names) == 1:
        check_numeric(arrays[names[0]].dtype, f"{names[0]} in {request.path}")
        return names[0]
    if names:
        raise several_arrays({name: arrays[name] for name in names}, request)
    if request.key is None and arrays and all(a.dtype.hasobject for a in arrays.values()):
        check_numeric(np.dtype(object), request.path)
    raise InputError(f"{request.path} {problem}. It holds: {_listing(arrays) or 'nothing'}")


def _named_as_data(names: list[str]) -> list[str]:
    """The one that is called a scan, if there is just one. Otherwise all."""
    for pattern in (_DATA_NAMES, _LIKE_DATA_NAMES):
        if found := [n for n in names if re.fullmatch(pattern, posixpath.basename(n).lower())]:
            return found if len(found) == 1 else names
    return names


def several_arrays(arrays: Mapping[str, Array], request: Request) -> InputError:
    fix = "choose one with --key" if request.role == "data" else "save the right one on its own"
    return InputError(f"{request.path} holds several arrays; {fix}: {_listing(arrays)}")


def attach_frames(scan: ScanFile, name: str, arrays: Mapping[str, Array]) -> None:
    """The flats and darks that lie beside the data. One number could be a switch, so is neither."""
    folder = posixpath.dirname(name)
    frames = {
        other: role_of(other)
        for other in sorted(arrays, reverse=True)
        if other != name
        and role_of(other) in ("flats", "darks")
        and could_be_data(arrays[other], 1)
        and not _is_flattened(other, arrays[other], scan.array)
    }
    # They may have groups of their own. Without flats, a dark field is a kind of contrast.
    homes = (folder, posixpath.dirname(folder))
    grouped = [
        n for n in frames if _is_grouped(n) and posixpath.dirname(posixpath.dirname(n)) in homes
    ]
    if "flats" not in map(frames.get, grouped):
        grouped = []
    for other in grouped + [
        n for n in frames if posixpath.dirname(n) == folder and not _is_grouped(n)
    ]:
        setattr(scan, frames[other], arrays[other])


def _is_flattened(name: str, array: Array, data: Array) -> bool:
    """A flat_image may be a picture in one long row."""
    is_long_row = len(array.shape) == 1 and array.shape[0] not in data.shape
    return is_long_row and bool(re.search("flat_?(im|data)", name.lower()))


def _is_grouped(name: str) -> bool:
    """Whether the name of its group says what an array is, as in flats/data or darks/frame_#."""
    *_, group, last = f"/{name}".lower().split("/")
    is_frames = any(re.fullmatch(_NAMES[role], group) for role in ("flats", "darks"))
    return is_frames and (last in ("data", "frames", "images") or "#" in last)


def could_be_data(array: Array, least_axes: int = 2) -> bool:
    long_axes = sum(length >= _LEAST_LENGTH for length in array.shape)
    return is_numeric(array.dtype) and long_axes >= least_axes


def role_of(name: str) -> str:
    last = name.lower().split("/")[-2 if _is_grouped(name) else -1]
    return next((role for role, words in _NAMES.items() if re.fullmatch(words, last)), "data")


def _plausible(arrays: Mapping[str, Array], role: str) -> list[str]:
    numeric = [name for name, array in arrays.items() if is_numeric(array.dtype)]
    if role != "data" and (named := [name for name in numeric if role_of(name) == role]):
        return named
    least_axes = 2 if role == "data" else 1
    return [n for n in numeric if role_of(n) == "data" and could_be_data(arrays[n], least_axes)]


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
    largest = sorted(arrays.items(), key=lambda pair: -np.prod(pair[1].shape, dtype=float))
    return listing((f"{n} ({describe_shape(a.shape)}, {a.dtype.name})" for n, a in largest), 20)
