"""What the file and the user say of a scan, before any of its projections is read."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ihqsp.engine.arguments import as_array
from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.vectors import CIRCLE_FIELDS
from ihqsp.engine.scanner import Scanner
from ihqsp.engine.scanner_checks import CONE_FIELDS, ORBIT_FIELDS, plain_fields
from ihqsp.runtime.messages import Notify, note, warning
from ihqsp.runtime.options import ScanOptions, files_among
from ihqsp.runtime.read.arrays import Array
from ihqsp.runtime.read.formats import open_file
from ihqsp.runtime.read.origins import Origins, is_stated, origins_of
from ihqsp.runtime.read.scan_file import DISTANCES, Absent, Request, ScanFile, is_numeric

_MOST_LISTED = 6
_FANS = {"cone-flat": "fan-flat", "cone-curved": "fan-curved"}
_FIXES = {
    "flats": "give the flats with --flat",
    "darks": "give the darks with --dark",
    "arc_deg": "give --angles, or arc_deg or angles_deg in a scanner file",
    "center_offset_cells": "give the axis with --center",
    "heights_mm": "give feed_mm_per_turn or heights_mm in a scanner file",
    "beam": "give the whole geometry in a scanner file",
}


@dataclass(frozen=True)
class Metadata:
    name: object  # for messages
    scan: ScanFile
    given: dict[str, Any]  # the user's fields of `Scanner`
    origins: Origins
    problems: list[str]  # why the scan cannot be read, each with its fix

    @property
    def fields(self) -> dict[str, Any]:
        """The file's for one row, overridden by the user's. `geometry` adds those of a panel."""
        fields, given = _of_one_row(self.scan.fields), self.given
        if "view_vectors" in given:
            return {name: fields[name] for name in fields if name not in CIRCLE_FIELDS} | given
        if "view_vectors" in self.scan.fields:
            return self.scan.fields | given
        if {*DISTANCES} & {*given} and fields.get("beam") == "parallel":
            del fields["beam"]
        if "angles_deg" in fields and "angles_deg" not in given:
            angles = fields["angles_deg"]
            if "arc_deg" in given:
                fields.setdefault("start_deg", fields.pop("angles_deg")[0])
            elif isinstance(given.get("start_deg"), int | float):
                fields["angles_deg"] = angles - angles[0] + given["start_deg"]
        return fields | given

    @property
    def orbit(self) -> dict[str, Any]:
        """The fields that take the views off a level circle. The user's may set the file's to 0."""
        given, stated = self.given, self.scan.fields
        if "view_vectors" in given:
            stated = {}
        elif {"feed_mm_per_turn", "heights_mm"} & {*given}:
            stated = {name: stated[name] for name in ("tilt_deg", "view_vectors") if name in stated}
        fields = {name: one for name, one in (stated | given).items() if name in ORBIT_FIELDS}
        return {name: one for name, one in fields.items() if np.size(one) > 1 or one}

    def row_by_row(self) -> "Metadata":
        """The same scan, with each row of a cone beam as a fan beam."""
        scan = replace(self.scan, fields=_of_one_row(self.scan.fields))
        return replace(self, scan=scan, given=_of_one_row(self.given))


def _of_one_row(fields: dict[str, Any]) -> dict[str, Any]:
    rest = {
        name: value for name, value in fields.items() if name not in (*CONE_FIELDS, *ORBIT_FIELDS)
    }
    return rest | ({"beam": fan} if (fan := _FANS.get(str(fields.get("beam")))) else {})


def read_metadata(
    data: Any,
    options: ScanOptions,
    resources: ExitStack,
    notify: Notify,
    is_sinogram: Callable[[Array], bool],
) -> Metadata:
    has_frames = options.flat is not None or options.dark is not None
    if options.line_integrals and (options.intensity or has_frames):
        raise InputError("--line-integrals contradicts --intensity, --flat and --dark; choose one")
    given = given_fields(options)
    name, scan = open_any(
        data, Request(Path(), resources, notify, options, "data", given, is_sinogram)
    )
    for path in scanner_files(options):
        if path.suffix.lower() == ".xml" and path not in scan.paths:
            raise InputError(
                f"{path} can only be RTK's geometry, with projections in a MetaImage file, which "
                "says where their pixels lie. Otherwise give the scanner as TOML or JSON"
            )
    if options.angles is not None or "angles_deg" in given:
        given = _with_users_angles(scan, given, options, notify)
    origins = _origins(scan, given, options)
    is_given = {value: origin == "user" for value, origin in origins.items()}
    is_given["heights_mm"] = bool(given.keys() & {"heights_mm", "feed_mm_per_turn", "view_vectors"})
    is_given["tilt_deg"] |= "view_vectors" in given
    is_given["flats"] = options.flat is not None or options.line_integrals
    is_given["darks"] = options.dark is not None or options.line_integrals
    problems = [scan.array.problem] if isinstance(scan.array, Absent) else []
    for value, problem in scan.problems.items():
        if not is_given[value]:
            fix = _FIXES.get(value, f"give {value} in a scanner file")
            problems.append(f"{name}: {problem}. To go on without that, {fix}")
    return Metadata(name, scan, given, origins, problems)


def _with_users_angles(
    scan: ScanFile, given: dict[str, Any], options: ScanOptions, notify: Notify
) -> dict[str, Any]:
    from ihqsp.runtime.read import angle_lists

    if options.angles is None:
        return given | {"angles_deg": angle_lists.of_scanner(given["angles_deg"], scan, notify)}
    rest = {name: one for name, one in given.items() if name not in ("arc_deg", "start_deg")}
    return rest | {"angles_deg": angle_lists.of_option(options.angles, scan, notify)}


def open_any(data: Any, request: Request) -> tuple[object, ScanFile]:
    """A file or an array, and its name in messages."""
    for path in files_among(data):
        return path, open_file(replace(request, path=path))
    options, role = request.options, request.role
    if role == "data" and (options.key or options.shape or options.dtype or options.header_bytes):
        raise InputError("key, shape, dtype and header_bytes are for files, not for an array")
    array = as_array(_masks_as_nan(data), role)
    if not (is_numeric(array.dtype) and array.size):
        raise InputError(f"the {role} must be a path or an array of real numbers: {data!r:.60}")
    return "the array", ScanFile(array)


def _masks_as_nan(values: Any) -> Any:
    """A masked value is then repaired as a missing reading."""
    if isinstance(values, list | tuple):
        return [_masks_as_nan(part) for part in values]
    if isinstance(values, np.ndarray) and np.any(getattr(values, "mask", False)):
        return np.where(np.ma.getmask(values), np.float32("nan"), np.asarray(values))
    return values


def given_fields(options: ScanOptions) -> dict[str, Any]:
    """What the user says of the scanner: a file, a `Scanner` or a dictionary, and the flags."""
    scanner = options.scanner
    if scanner == Path("parallel") and not scanner.is_file():
        given: dict[str, Any] = {"beam": "parallel"}
    elif isinstance(scanner, Path) and scanner.suffix.lower() == ".xml" and scanner.is_file():
        given = {}  # RTK's, which the reader of its projections takes
    elif isinstance(scanner, Path):
        from ihqsp.engine.scanner_file import read_scanner_fields

        given = read_scanner_fields(scanner, Scanner.model_fields)
    elif isinstance(scanner, Scanner):
        given = scanner.model_dump(exclude_none=True)
    else:
        given = plain_fields(dict(scanner or {}), Scanner.model_fields)
    return given | ({"image_size": options.image_size} if options.image_size else {})


def scanner_files(options: ScanOptions) -> list[Path]:
    return [path for path in files_among(options.scanner) if path.exists()]


def name_left_out(metadata: Metadata, views: int, notify: Notify) -> None:
    scan = metadata.scan
    lists = [name for name, length in scan.unused_lists.items() if length == views]
    left_out = list(dict.fromkeys(scan.left_out))
    if lists and not is_stated(metadata.origins, "arc_deg"):
        text = (
            f"the file states no angles, but has one value for each view in "
            f"{_listing(lists, ', ')}. If those are the angles, name them angles, or give "
            "them with --angles, or as angles_deg in a scanner file"
        )
        notify(warning("possible-angles", text))
    else:
        left_out += [f"{name} (one value for each view)" for name in lists]
    if left_out:
        notify(note("not-used", f"not used from the file: {_listing(left_out, '; ')}"))


def _listing(names: list[str], separator: str) -> str:
    more = len(names) - _MOST_LISTED
    return separator.join(names[:_MOST_LISTED] + [f"and {more} more"] * (more > 0))


def _origins(scan: ScanFile, given: dict[str, Any], options: ScanOptions) -> Origins:
    def named(**values: object) -> set[str]:
        return {name for name, value in values.items() if value is not None}

    in_file = named(center_offset_cells=scan.axis_cell, layout=scan.layout)
    in_file |= named(row_mm=scan.row_mm, center_offset_rows=scan.row_offset or scan.orbit_row)
    flags = named(
        center_offset_cells=options.center, layout=options.layout, direction=options.reverse or None
    )
    flags |= named(roll=None if options.roll == "auto" else options.roll)
    origins = origins_of(in_file | {*scan.fields} - scan.assumed, flags | {*given})
    if "direction" in scan.assumed and origins["direction"] == "file":
        origins["direction"] = "default"
    if options.center == "auto":
        origins["center_offset_cells"] = "data"
    return origins
