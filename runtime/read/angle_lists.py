"""Angles that are listed apart from the projections, and which file each belongs to."""

import re
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.format import open_memmap

from ihqsp.engine.arguments import as_array
from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Doubles
from ihqsp.engine.text import read_text
from ihqsp.runtime.messages import Notify, note, warning
from ihqsp.runtime.read.folders import PICTURE_SUFFIXES, files_in, head_of, listing
from ihqsp.runtime.read.named_values import to_degrees
from ihqsp.runtime.read.scan_file import Labels, Request, ScanFile, describe_shape, reading
from ihqsp.runtime.read.view_table import read_view_table

_ANGLE_SUFFIXES = (".tlt", ".rawtlt", ".ang")
_LIST_SUFFIXES = (*_ANGLE_SUFFIXES, ".txt", ".csv", ".tsv", ".dat", ".npy")
_ANGLE_WORDS = r"(?<![a-z])(rot(ation)?|proj(ection)?|tilt|view)?(angle|theta|tilt)s?(?![a-z])"
_FRAME_SUFFIXES = (*PICTURE_SUFFIXES, ".dcm")
_MOST_LISTS, _MOST_LIST_BYTES = 8, 1 << 20
_SAME_DEG = 1.0  # a name may round its angle down


class AngleList(NamedTuple):
    name: object  # for messages
    degrees: Doubles
    counters: list[int] | None = None  # of each line
    texts: tuple[list[str], ...] = ()  # the columns, one of which may name the files


def read_angle_list(path: Path, notify: Notify) -> AngleList:
    with reading(path):
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a folder or a pipe; give a file that lists the angles")
        if head_of(path).startswith(b"\x93NUMPY"):
            return _of_array(path, np.asarray(open_memmap(path, "r")), path.stem, notify)
    if path.suffix.lower() == ".mdoc":
        return _read_mdoc(path)
    table = read_view_table(path)
    angles, unit = table.angles()
    texts = tuple(map(table.texts, table.places)) if len(table.rows) > 1 else ()
    is_tilts = path.suffix.lower() in _ANGLE_SUFFIXES
    degrees = to_degrees(angles, f"{unit} {path.stem}{' deg' * is_tilts}", notify)
    return AngleList(path, degrees, table.counters(), texts)


def _of_array(name: object, values: Any, unit: str, notify: Notify) -> AngleList:
    if values.squeeze().ndim != 1:
        raise InputError(f"{name} is {describe_shape(values.shape)}; give one angle for each view")
    return AngleList(name, to_degrees(values, unit, notify))


def _read_mdoc(path: Path) -> AngleList:
    """SerialEM's record, with a section for each frame."""
    sections = re.split(r"(?m)^\s*\[ZValue\s*=\s*(\d+)\]", read_text(path, 64 << 20))[1:]
    tilts = [re.search(r"(?m)^\s*TiltAngle\s*=\s*(\S+)\s*$", text) for text in sections[1::2]]
    with suppress(ValueError):
        if tilts and all(tilts):
            degrees = np.array([float(tilt[1].replace(",", ".")) for tilt in tilts if tilt])
            return AngleList(path, degrees, list(map(int, sections[::2])))
    raise InputError(f"{path} lacks a TiltAngle for some ZValue; is it truncated or damaged?")


def of_option(angles: Any, scan: ScanFile, notify: Notify) -> Doubles:
    """Those of --angles."""
    if not isinstance(angles, Path):
        return paired(_of_array("angles", as_array(angles, "angles"), "", notify), scan, notify)
    if angles != Path("names") or angles.is_file():
        scan.paths.append(angles)
        return paired(read_angle_list(angles, notify), scan, notify)
    if scan.labels is None or scan.labels.angles_deg is None:
        raise InputError(
            "--angles names needs a folder of frames, and just one number in their names that "
            "could be an angle in degrees; give a list of the angles instead"
        )
    return scan.labels.angles_deg


def of_scanner(angles: Any, scan: ScanFile, notify: Notify) -> Any:
    """Its angles_deg. `Scanner` itself says what is wrong with them."""
    with suppress(TypeError, ValueError):
        degrees = np.array(angles, np.float64)
        if scan.labels and degrees.shape == (len(scan.labels.paths),):
            lines = _by_value(AngleList("angles_deg", degrees), scan.labels, notify)
            return angles if lines is None else degrees[lines]
    return angles


def add_angles(scan: ScanFile, request: Request) -> None:
    """From a list in the folder, or else from the names of the frames."""
    lists = list(filter(_lists_angles, files_in(request.path, *_LIST_SUFFIXES)))
    if len(lists) > 1 and request.key:
        prefix = request.key.lower().rstrip("#_- *")
        lists = [path for path in lists if prefix in path.stem.lower()] or lists
    names, labels = listing(path.name for path in lists), scan.labels or Labels([])
    if not re.match(r"\W*(views|angles)", (request.options.layout or "views").lower()):
        labels = Labels([])  # the files are no views
    if request.has_angles:
        if lists and request.options.angles is None:
            scan.left_out.append(f"{names}, since the scanner gives the angles")
        elif labels.are_angles and "arc_deg" in request.given and request.options.angles is None:
            scan.left_out.append("the angles in the files' names, since the scanner gives arc_deg")
    elif len(lists) > 1:
        raise InputError(
            f"{request.path} holds several lists of angles ({names}); choose one with --angles"
        )
    elif lists:
        use_list(lists[0], scan, request.notify)
    elif labels.are_angles:
        scan.fields["angles_deg"] = labels.angles_deg
        text = f"the angles are taken from the files' names, such as {labels.paths[1].name}"
        request.notify(note("angles-from", text))
    else:
        if labels.angles_deg is not None and not _is_counter(labels):
            text = "a number in the files' names could be the angle. If so, pass --angles names"
            request.notify(warning("possible-angles", text))
        _note_other_lists(scan, request.path)


def use_list(path: Path, scan: ScanFile, notify: Notify) -> None:
    scan.fields["angles_deg"] = paired(read_angle_list(path, notify), scan, notify)
    scan.paths.append(path)
    notify(note("angles-from", f"the angles are taken from {path.name}"))


def paired(listed: AngleList, scan: ScanFile, notify: Notify) -> Doubles:
    """The angle of each view: by its file's name, its counter, or the angle in its name."""
    count, shape, labels = len(listed.degrees), scan.array.shape, scan.labels
    if not np.isfinite(listed.degrees).all():
        raise InputError(f"{listed.name} holds NaN or infinite angles; correct the list")
    lines = _by_name(listed, labels) if labels else None
    is_of_files = labels and (count == len(labels.paths) or count not in shape[1:-1])
    if labels and is_of_files and lines is None:  # files may also be sinograms
        lines = _by_value(listed, labels, notify) if not listed.counters else None
        lines = _by_counter(listed, labels) if lines is None else lines
    if lines is None:
        lines = np.argsort(listed.counters or range(count)).tolist()
    is_fixed = scan.layout is not None and len(scan.layout) == len(shape)
    lengths = [shape[scan.layout.index("views")]] if scan.layout and is_fixed else shape
    if len(lines) not in lengths and 0 not in shape:
        raise InputError(
            f"{listed.name} lists {count} angles, but the scan holds {describe_shape(shape)} "
            "values; give one angle for each view, before --views and --every"
        )
    if len(lines) < count:
        text = f"{count - len(lines)} of the angles in {listed.name} have no file, and are left out"
        notify(warning("angles-without-files", text))
    return listed.degrees[lines]


def _by_name(listed: AngleList, labels: Labels) -> list[int] | None:
    stems = [path.stem.lower() for path in labels.paths]
    for column in listed.texts:
        names = [PureWindowsPath(text.lower()) for text in column]
        has_suffixes = all(name.suffix in _FRAME_SUFFIXES for name in names)
        lines = {name.stem if has_suffixes else name.name: k for k, name in enumerate(names)}
        missing = [path.name for path in labels.paths if path.stem.lower() not in lines]
        if has_suffixes and missing:
            raise InputError(f"{listed.name} names files, but not {listing(missing, 3)}; add them")
        if not missing:
            if len(lines) < len(names):
                raise InputError(f"{listed.name} names a file twice; keep the right line")
            return [lines[stem] for stem in stems]
    for column in listed.texts if listed.counters is None else ():
        if _are_names_out_of_order(column):
            raise InputError(
                f"the names in {listed.name}, such as {column[0]}, are not those of the files, and "
                "are not in order; put the files' names in their place"
            )
    return None


def _are_names_out_of_order(column: list[str]) -> bool:
    """Whether they differ only in their counters, which do not rise."""
    patterns = {re.sub(r"\d+", "#", text) for text in column}
    if len(patterns) > 1 or len({*column}) < len(column) or not column[0][:1].isalpha():
        return False
    numbers = [list(map(float, re.findall(r"\d+", text))) for text in column]
    return numbers != sorted(numbers)


def _is_counter(labels: Labels) -> bool:
    """Whether the only number that could be an angle is the one that counts the files."""
    return labels.angles_deg is not None and labels.angles_deg.tolist() == labels.counters


def _by_value(listed: AngleList, labels: Labels, notify: Notify) -> list[int] | None:
    """If the list has the same angles as the names, in whatever order."""
    named, degrees = labels.angles_deg, listed.degrees
    if named is None or len(named) != len(degrees) or _is_counter(labels):
        return None
    for turned in (degrees, degrees % 360):
        if np.abs(turned - named).max() < _SAME_DEG:
            return list(range(len(named)))
        lines = np.argsort(turned, kind="stable")[np.argsort(np.argsort(named, kind="stable"))]
        if np.abs(turned[lines] - named).max() < _SAME_DEG:
            return list(lines)
    if labels.are_angles:
        is_in_order = len({*np.sign(np.diff(degrees))}) == 1
        if labels.counters is None and not is_in_order:
            raise InputError(
                f"the angles in {listed.name} are not those in the files' names, and the names "
                "have no counter to pair them by; add a column with the files' names to the list"
            )
        text = (
            f"the angles in {listed.name} are not those in the files' names, so they are paired "
            f"in order, from {labels.paths[0].name}. To use the names, pass --angles names"
        )
        notify(warning("angles-unlike-names", text))
    return None


def _by_counter(listed: AngleList, labels: Labels) -> list[int] | None:
    """A list may count from 1 where the files count from 0, and may have lines for lost files."""
    if not (files := labels.counters):
        return None
    numbers = listed.counters or list(range(min(files), min(files) + len(listed.degrees)))
    has_same_span = max(numbers) - min(numbers) == max(files) - min(files)
    offset = min(numbers) - min(files) if has_same_span else 0
    lines = {number - offset: line for line, number in enumerate(numbers)}
    is_anchored = has_same_span or (listed.counters and min(numbers) == min(files) == 0)
    if is_anchored and all(number in lines for number in files):
        return [lines[number] for number in files]
    if listed.counters and {*np.diff(sorted(numbers))} != {1} and len(numbers) == len(files):
        raise InputError(
            f"the views' numbers in {listed.name} are not those of the files; correct them, or "
            "put the files' names in their place"
        )
    return None


def _lists_angles(path: Path) -> bool:
    """An image that was written beside the frames may have such a name too, as in tilt_image."""
    suffix = path.suffix.lower()
    is_named = suffix in _ANGLE_SUFFIXES or bool(re.search(_ANGLE_WORDS, path.stem.lower()))
    if is_named and suffix == ".npy":
        return open_memmap(path, "r").squeeze().ndim < 2
    return is_named


def _note_other_lists(scan: ScanFile, folder: Path) -> None:
    """A text file with a line for each view may hold the angles, whatever its name."""
    for path in files_in(folder, ".txt", ".csv", ".tsv", ".dat", ".log")[:_MOST_LISTS]:
        with suppress(InputError, OSError):
            if path.stat().st_size <= _MOST_LIST_BYTES:
                scan.unused_lists[path.name] = len(read_view_table(path).rows)
