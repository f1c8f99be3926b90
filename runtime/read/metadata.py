"""What the file and the user say of a scan, before any of its projections is read."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from ihqsp.engine.errors import InputError
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.options import ScanOptions, files_among
from ihqsp.runtime.read import geometry
from ihqsp.runtime.read.formats import open_source
from ihqsp.runtime.read.memory import in_memory
from ihqsp.runtime.read.origins import Origins, is_stated, origins_of
from ihqsp.runtime.read.scan_file import Absent, Request, ScanFile

_MOST_LISTED = 6
_FIXES = {
    "flats": "give the flats with --flat",
    "darks": "give the darks with --dark",
    "arc_deg": "give arc_deg or angles_deg in a scanner file",
    "center_offset_cells": "give the axis with --center",
    "beam": "give the whole geometry in a scanner file",
}


@dataclass(frozen=True)
class Metadata:
    name: object  # for messages
    source: ScanFile
    fields: dict[str, Any]  # of `Scanner`: the file's, overridden by the user's
    origins: Origins
    problems: list[str]  # why the scan cannot be read, each with its fix
    is_beam_by_user: bool = False


def read_metadata(
    data: Any, options: ScanOptions, resources: ExitStack, notify: Notify
) -> Metadata:
    has_frames = options.flat is not None or options.dark is not None
    if options.line_integrals and (options.intensity or has_frames):
        raise InputError("--line-integrals contradicts --intensity, --flat and --dark; choose one")
    given = geometry.given_fields(options)
    name, source = open_any(data, "data", options, resources, notify)
    origins = _origins(source, given, options)
    is_given = {value: origin == "user" for value, origin in origins.items()}
    is_given["flats"] = options.flat is not None or options.line_integrals
    is_given["darks"] = options.dark is not None or options.line_integrals
    problems = [source.array.problem] if isinstance(source.array, Absent) else []
    for value, problem in source.problems.items():
        if not is_given[value]:
            fix = _FIXES.get(value, f"give {value} in a scanner file")
            problems.append(f"{name}: {problem}. To go on without that, {fix}")
    fields = geometry.merge_fields(source.scanner_fields, given)
    return Metadata(name, source, fields, origins, problems, "beam" in given)


def open_any(
    given: Any, role: str, options: ScanOptions, resources: ExitStack, notify: Notify
) -> tuple[object, ScanFile]:
    """A file or an array, and its name in messages."""
    for path in files_among(given):
        return path, open_source(Request(path, resources, notify, options, role))
    if role == "data" and (options.key or options.shape or options.dtype or options.header_bytes):
        raise InputError("key, shape, dtype and header_bytes are for files, not for an array")
    return "the array", ScanFile(in_memory(given, role))


def name_left_out(metadata: Metadata, views: int, notify: Notify) -> None:
    source = metadata.source
    lists = [name for name, length in source.unused_lists.items() if length == views]
    left_out = list(dict.fromkeys(source.left_out))
    if lists and not is_stated(metadata.origins, "arc_deg"):
        notify(
            f"warning: the file states no angles, but has one value for each view in "
            f"{_listing(lists, ', ')}. If those are the angles, name them angles, or list "
            "them as angles_deg in a scanner file"
        )
    else:
        left_out += [f"{name} (one value for each view)" for name in lists]
    if left_out:
        notify(f"not used from the file: {_listing(left_out, '; ')}")


def _listing(names: list[str], separator: str) -> str:
    more = len(names) - _MOST_LISTED
    return separator.join(names[:_MOST_LISTED] + [f"and {more} more"] * (more > 0))


def _origins(source: ScanFile, given: dict[str, Any], options: ScanOptions) -> Origins:
    def named(**values: object) -> set[str]:
        return {name for name, value in values.items() if value is not None}

    in_file = named(center_offset_cells=source.axis_cell, layout=source.layout)
    in_file |= named(row_mm=source.row_mm, center_offset_rows=source.row_offset or source.orbit_row)
    flags = named(
        center_offset_cells=options.center, layout=options.layout, direction=options.reverse or None
    )
    flags |= named(roll=None if options.roll == "auto" else options.roll)
    origins = origins_of(in_file | {*source.scanner_fields} - source.assumed, flags | {*given})
    if source.is_cone_beam and "beam" not in given:
        origins["beam"] = "file"
    if "direction" in source.assumed and origins["direction"] == "file":
        origins["direction"] = "default"
    if options.center == "auto":
        origins["center_offset_cells"] = "data"
    return origins
