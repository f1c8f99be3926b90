"""Bruker SkyScan: a .log file and TIFF projections."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import MAX_CELLS, MAX_VIEWS
from ihqsp.runtime.messages import Message, note, warning
from ihqsp.runtime.read import instrument, orbit
from ihqsp.runtime.read.folders import files_in, head_of
from ihqsp.runtime.read.frame_files import open_frames
from ihqsp.runtime.read.scan_file import DISTANCES, Absent, Request, Roll, ScanFile
from ihqsp.runtime.read.settings import Settings, has_lines
from ihqsp.runtime.read.view_table import read_view_table

_TO_CENTER = "Acquisition/Object to Source (mm)"
_TO_DETECTOR = "Acquisition/Camera to Source (mm)"
_PREFIX = "Acquisition/Filename Prefix"
_DIRECTION = "Acquisition/Rotation Direction"
_ROLL, _DRIFT = "Acquisition/Image Rotation", "Acquisition/TS modified according to"
_TRAJECTORY, _CONNECTED = "Acquisition/Scanning Trajectory", "Acquisition/Number of connected scans"
_PART = re.compile(r"~\d+$")
_SENSES = {"": 1, "CC": 1, "CCW": 1, "CW": -1}
_PARALLEL_MM = 10_000  # logs give a parallel beam as a source that is further away


def recognises(path: Path, head: bytes) -> bool:
    if path.is_dir():
        return bool(_logs_in(path))
    return has_lines(head, "[System]", "Scanner=") or has_lines(
        head, "[Acquisition]", "Object to Source (mm)="
    )


def read(request: Request) -> ScanFile:
    if parts := _parts_of(request):
        return _read_connected(parts, request)
    return instrument.read_scan(_scans_in, _read_file, request)


def _logs_in(folder: Path) -> list[Path]:
    return [path for path in files_in(folder, ".log") if recognises(path, head_of(path))]


def _scans_in(folder: Path) -> list[Path]:
    """Several logs may describe one scan. The one that is named as its projections is best."""
    chosen: dict[str, Path] = {}
    for path in _logs_in(folder):
        prefix = Settings(path).text(_PREFIX).lower() or path.stem.lower()
        if prefix not in chosen or prefix == path.stem.lower():
            chosen[prefix] = path
    return list(chosen.values())


def _parts_of(request: Request) -> list[Path]:
    """The logs of connected scans, in order, unless the user names one of them."""
    path = request.path
    if request.key or request.options.layout or request.role != "data" or _PART.search(path.stem):
        return []
    logs = _logs_in(path if path.is_dir() else path.parent)
    parts = sorted(
        (log for log in logs if _PART.search(log.stem)), key=lambda log: log.stem.lower()
    )
    names = {_PART.sub("", log.stem).lower() for log in (logs if path.is_dir() else [path])}
    parts = [log for log in parts if {_PART.sub("", log.stem).lower()} == names]
    return parts if len(parts) > 1 else []


def _read_connected(logs: list[Path], request: Request) -> ScanFile:
    """As one scan, with a height for each view."""
    settings = [Settings(log) for log in logs]
    if (stated := settings[0].count(_CONNECTED, 999, len(logs))) != len(logs):
        raise InputError(
            f"{logs[0]} states {stated} connected scans, but its folder has the logs of "
            f"{len(logs)}; copy the others too, or give the log of one"
        )
    said: list[Message] = []
    parts = [_read_file(log, replace(request, notify=said.append)) for log in logs]
    for message in dict.fromkeys(said):
        request.notify(message)
    first, counts = parts[0], [part.array.shape[0] for part in parts]
    for log, part in zip(logs, parts, strict=True):
        lengths = [
            [one.fields.get(name, 0) for name in ("cell_mm", *DISTANCES)] for one in (first, part)
        ]
        if part.array.shape[1:] != first.array.shape[1:] or not np.allclose(
            lengths[0], lengths[1], 1e-3, 0
        ):
            raise InputError(f"{log} has another geometry than {logs[0].name}; give the log of one")
    if sum(counts) > MAX_VIEWS:
        raise InputError(
            f"the {len(logs)} connected scans have {sum(counts)} views, and the limit is "
            f"{MAX_VIEWS}; give the log of one"
        )
    absent = [part.array for part in parts if isinstance(part.array, Absent)]
    paths = [path for part in parts for path in part.paths]
    frames = [path for part in parts if part.labels for path in part.labels.paths]
    shape = sum(counts), *first.array.shape[1:]
    scan = replace(first, array=replace(absent[0], shape=shape) if absent else open_frames(frames))
    scan.paths, scan.labels, scan.parts = [*paths, *logs], None, parts
    scan.axis_choices = scan.cell_shifts = scan.row_shifts = None
    scan.assumed = first.assumed - {"drift"} | {"heights_mm"}
    scan.left_out = [text for part in parts for text in part.left_out if "connected" not in text]
    angles = np.concatenate([part.fields["angles_deg"] for part in parts])
    heights_mm = -np.repeat([_position_mm(one) for one in settings], counts)
    heights_mm -= (heights_mm.min() + heights_mm.max()) / 2
    scan.fields = first.fields | {"angles_deg": angles, "heights_mm": heights_mm}
    request.notify(
        note("scans-joined", f"joined {len(logs)} connected scans, from {logs[0].name} on")
    )
    return scan


def _position_mm(settings: Settings) -> float:
    name = "Acquisition/Scanning position"
    if not (found := re.fullmatch(r"(-?\d{1,6}([.,]\d*)?) *(mm)?", settings.text(name))):
        raise settings.error(name, "a length in mm")
    return float(found[1].replace(",", "."))


def _read_file(path: Path, request: Request) -> ScanFile:
    settings = Settings(path)
    views = settings.count("Acquisition/Number of Files", MAX_VIEWS)
    rows = settings.count("Acquisition/Number of Rows", MAX_CELLS)
    cells = settings.count("Acquisition/Number of Columns", MAX_CELLS)
    if (sense := _SENSES.get(settings.text(_DIRECTION).upper())) is None:
        raise settings.error(_DIRECTION, "CC or CW")
    if not (step := settings.number("Acquisition/Rotation Step (deg)")):
        raise settings.error("Acquisition/Rotation Step (deg)", "other than 0")
    fields = _beam(settings)

    # For a wide object the camera moves sideways, and the log gives the width of one position.
    moves = settings.count("Acquisition/Number Of Horizontal Offset Positions", 9, 1) - 1
    if moves:
        cells += moves * (cells - settings.count("Acquisition/Horizontal Overlap (pixel)", cells))
    try:
        scan = _open_projections(settings, (views, rows, cells))
    except InputError as error:
        if not moves:
            raise
        raise InputError(
            f"each view was taken at {moves + 1} camera positions, and joining them is not "
            f"supported: {error}"
        ) from error
    angles = sense * step * np.arange(scan.array.shape[0])
    scan.fields = fields | {"angles_deg": angles}
    if settings.text(_TRAJECTORY).upper() not in ("", "ROUND", "CIRCULAR"):
        orbit.lacks_heights(scan, f"states {settings.quote(_TRAJECTORY)}")
    scan.assumed.add("direction")  # other readers disagree on what CC means, so the data decide
    # Lines count from the bottom of a projection.
    scan.orbit_row = rows - 1 - settings.number("Acquisition/Optical Axis (line)", (rows - 1) / 2)
    if settings.flag("Acquisition/Flat Field Correction") is False:
        if request.options.flat is None:
            text = (
                "the scanner made no flat-field correction, so expect rings; give the "
                "open beam with --flat"
            )
            request.notify(warning("no-flats", text))
    elif "Acquisition/Reference Intensity" in settings:
        scan.flats = np.array([settings.positive("Acquisition/Reference Intensity")])
    _add_alignment(settings, scan, request)
    _add_drift(settings, scan)
    _name_the_rest(settings, scan, request)
    return scan


def _beam(settings: Settings) -> dict[str, object]:
    """The pixel size at the object is calibrated and includes binning. The camera's is nominal."""
    names = [f"Acquisition/{word} Pixel Size (um)" for word in ("Scaled Image", "Image")]
    pixel_mm = settings.positive(names[names[0] not in settings]) / 1000
    if settings.positive(_TO_CENTER) > _PARALLEL_MM:
        return {"beam": "parallel", "cell_mm": pixel_mm}
    # Old logs do not say where the camera is. A detector through the axis sees the same rays.
    to_detector = _TO_DETECTOR if _TO_DETECTOR in settings else _TO_CENTER
    fields = instrument.cone_fields(settings, _TO_CENTER, to_detector)
    magnification = fields["source_to_detector_mm"] / fields["source_to_center_mm"]
    return fields | {"cell_mm": pixel_mm * magnification}


def _open_projections(settings: Settings, shape: tuple[int, int, int]) -> ScanFile:
    folder, prefix = settings.path.parent, settings.text(_PREFIX) or settings.path.stem
    names = prefix, 0, settings.count("Acquisition/Filename Index Length", 20, 4)
    kind = "Acquisition/Image Format"
    if not settings.text(kind).upper().startswith("TIF") and kind in settings:
        raise InputError(
            f"{settings.path} states {settings.quote(kind)}, but only TIFF is read with a log; "
            "give the folder, with --layout views,slices,cells and the geometry in --scanner"
        )
    scan = instrument.open_projections(settings, folder, names, shape)
    if not isinstance(scan.array, Absent):
        return scan
    # Some versions count one file that is no view.
    fewer = instrument.open_projections(settings, folder, names, (shape[0] - 1, *shape[1:]))
    if not isinstance(fewer.array, Absent):
        fewer.left_out.append(f"the last of its {shape[0]} files, which is not in the folder")
        return fewer
    if settings.path.stem.lower().endswith("_rec"):
        problem = f"{settings.path} is the log of a reconstruction; give that of its projections"
        scan.array = Absent(shape, problem)
    return scan


def _add_alignment(settings: Settings, scan: ScanFile, request: Request) -> None:
    """Neither sign is published, so the data give both."""
    if degrees := settings.number(_ROLL, 0):
        orbit.state_roll(scan, Roll(settings.quote(_ROLL), degrees, False), request)
    part = settings.count("Acquisition/Current scan number", 999, 1) - 1
    names = f"Reconstruction/Sub-scan post alignment [{part}]", "Reconstruction/Postalignment"
    for log in _logs_of_scan(settings):
        for name in filter(log.__contains__, names):
            shift, middle = log.number(name), (scan.array.shape[-1] - 1) / 2
            if abs(shift) > middle:
                raise log.error(name, "less than half the detector's width")
            scan.paths.append(log.path)
            if shift:
                scan.axis_choices = log.quote(name), [middle + shift, middle - shift]
            return


def _logs_of_scan(settings: Settings) -> Iterator[Settings]:
    """Its own, and NRecon's: one for all connected scans, or one in a folder of slices."""

    def scan_name(log: Settings) -> str:
        return _PART.sub("", log.text(_PREFIX).lower())

    yield settings
    home = settings.path.parent
    for path in _logs_in(home) + sorted(home.glob("*/*_[Rr]ec.log")):
        with suppress(InputError):  # another scan's log may be damaged
            if scan_name(log := Settings(path)) == scan_name(settings) != "":
                yield log


def _add_drift(settings: Settings, scan: ScanFile) -> None:
    """A table has each projection's thermal shift, in cells and then rows."""
    named = PureWindowsPath(settings.text(_DRIFT)).name.lower()
    own = f"{settings.text(_PREFIX) or settings.path.stem}_TS.csv".lower()
    paths = [p for p in files_in(settings.path.parent, ".csv") if p.name.lower() in (named, own)]
    if not paths:
        scan.left_out += [f"the thermal drift, since {named} is not in the folder"] * bool(named)
        return
    table, views = read_view_table(paths[0]), scan.array.shape[0]
    if len(table.places) != 3 or len(table.rows) - views not in (0, 1):
        scan.left_out.append(f"{paths[0].name}, which does not list two shifts for each view")
        return
    cells, rows = (table.column(place)[:views] for place in (1, 2))
    if max(np.abs(cells).max(), np.abs(rows).max()) > max(scan.array.shape[1:]) / 4:
        raise InputError(f"{paths[0]} lists a drift of a quarter of the detector; is it damaged?")
    scan.cell_shifts, scan.row_shifts = cells, rows
    scan.assumed.add("drift")
    scan.paths.append(paths[0])


def _name_the_rest(settings: Settings, scan: ScanFile, request: Request) -> None:
    if (parts := settings.number(_CONNECTED, 1)) > 1:
        scan.left_out.append(f"the rest of {parts:g} connected scans; their folder gives them all")
    if settings.flag("Acquisition/Camera Offset"):
        text = (
            "the camera took each view at several positions. Joining them is not "
            "supported, so the image is right only if each TIFF file holds a whole view"
        )
        request.notify(warning("camera-offset", text))
