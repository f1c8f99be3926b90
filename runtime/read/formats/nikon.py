"""Nikon (X-Tek): an .xtekct file, TIFF projections, and perhaps a list of measured angles."""

import math
from pathlib import Path, PureWindowsPath

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import MAX_CELLS, MAX_VIEWS
from ihqsp.runtime.messages import note
from ihqsp.runtime.read import instrument, orbit
from ihqsp.runtime.read.folders import files_in
from ihqsp.runtime.read.named_values import mm_per
from ihqsp.runtime.read.scan_file import Request, Roll, ScanFile
from ihqsp.runtime.read.settings import Settings, has_lines
from ihqsp.runtime.read.view_table import read_view_table

_SUFFIXES = (".xtekct", ".xtekhelixct")
_AXIS_NAMES = ("ObjectOffsetX", "CentreOfRotationTop", "CentreOfRotationBottom")
_SAME_DEG = 0.2
_NO_HARDENING = {"CoefX0": 0, "CoefX1": 1, "CoefX2": 0, "CoefX3": 0, "CoefX4": 0, "Scattering": 0}


def recognises(path: Path, head: bytes) -> bool:
    if path.is_dir():
        return bool(files_in(path, *_SUFFIXES))
    return path.suffix.lower() in _SUFFIXES or has_lines(head, "[XTekCT]")


def read(request: Request) -> ScanFile:
    return instrument.read_scan(_scans_in, _read_file, request)


def _scans_in(folder: Path) -> list[Path]:
    """Each reconstruction saves the settings again. The last that found the axis stands for all."""
    chosen: dict[str, Path] = {}
    for path in files_in(folder, *_SUFFIXES):
        try:
            settings = Settings(path)
            name = _prefix(settings)
            if name not in chosen or any(settings.number(f"XTekCT/{n}", 0) for n in _AXIS_NAMES):
                chosen[name] = path
        except InputError:  # said when it is read
            chosen[path.name] = path
    return list(chosen.values())


def _prefix(settings: Settings) -> str:
    name = settings.text("XTekCT/InputName") or settings.text("XTekCT/Name") or settings.path.stem
    return name + (settings.text("XTekCT/InputSeparator") or "_")


def _read_file(path: Path, request: Request) -> ScanFile:
    settings = Settings(path)
    if path.suffix.lower() == ".xtekhelixct" or "XTekHelixCT/Projections" in settings:
        raise InputError(
            f"{path} describes a helical Nikon scan, whose settings are not published. Give the "
            "folder, and its geometry with feed_mm_per_turn in a scanner file"
        )
    mm = mm_per(settings.text("XTekCT/Units") or "mm")
    if mm is None:
        raise settings.error("XTekCT/Units", "a unit of length")
    fields = instrument.cone_fields(settings, "XTekCT/SrcToObject", "XTekCT/SrcToDetector")
    fields["source_to_center_mm"] *= mm
    fields["source_to_detector_mm"] *= mm
    cell = settings.positive("XTekCT/DetectorPixelSizeX")
    row = settings.positive("XTekCT/DetectorPixelSizeY", cell)
    views = settings.count("XTekCT/Projections", MAX_VIEWS)
    rows, cells = (settings.count(f"XTekCT/DetectorPixels{axis}", MAX_CELLS) for axis in "YX")

    names = _prefix(settings), 1, settings.count("XTekCT/InputDigits", 20, 4)
    scan = instrument.open_projections(settings, _folder(settings), names, (views, rows, cells))
    scan.fields = fields | {"cell_mm": cell * mm}
    # The projections are stored as seen from the detector, so their angles turn against ours.
    scan.fields["angles_deg"] = -_angles(settings, scan, request)
    scan.row_mm = row * mm
    scan.orbit_row = (rows - 1) / 2 + settings.number("XTekCT/DetectorOffsetY", 0) / row
    if "XTekCT/WhiteLevel" in settings:
        scan.flats = np.array([settings.positive("XTekCT/WhiteLevel")])
    _place_axis(settings, scan, cell, rows * row, request)
    if any(settings.number(f"XTekCT/{n}", usual) != usual for n, usual in _NO_HARDENING.items()):
        scan.left_out.append("its correction of beam hardening or scatter (CoefX, Scattering)")
    return scan


def _folder(settings: Settings) -> Path:
    home, named = settings.path.parent, PureWindowsPath(settings.text("XTekCT/InputFolderName"))
    inside = [] if named.anchor else [home.joinpath(*named.parts)]
    return next((path for path in (*inside, home / named.name) if path.is_dir()), home)


def _angles(settings: Settings, scan: ScanFile, request: Request) -> NDArray[np.float64]:
    views, start = scan.array.shape[0], settings.number("XTekCT/InitialAngle", 0)
    path = _angle_file(settings)
    if request.options.angles is not None:
        path = None
    if path is None or settings.flag("CTPro/AngleFile_Use") is False:
        if not (step := settings.number("XTekCT/AngularStep")):
            raise settings.error("XTekCT/AngularStep", "other than 0")
        if path:
            scan.left_out.append(f"{path.name}, since {settings.quote('CTPro/AngleFile_Use')}")
        return start + step * np.arange(views, dtype=np.float64)

    table = read_view_table(path)
    listed = table.angles()[0] if len(table.rows[0][1]) < 3 or table.heading else table.column(1)
    if len(listed) - views not in (0, 1):
        raise InputError(
            f"{path} lists {len(listed)} angles, but {settings.path.name} states {views} "
            "projections; is it truncated? Move it away to use AngularStep"
        )
    turned = np.unwrap(listed[:views], period=360) - listed[0]
    # An .ang file may count against AngularStep, which is the one whose sense is known.
    step = settings.number("XTekCT/AngularStep", 0)
    if views > 1 and abs(np.median(np.diff(turned)) + step) < abs(step) / 2:
        turned = -turned
    # Others found such lists wrong, so the data may refute one that strays from even steps.
    stepped = step * np.arange(views, dtype=np.float64)
    if step and np.abs(turned - stepped).max() > _SAME_DEG:
        scan.other_angles = settings.quote("XTekCT/AngularStep"), -(start + stepped)
    scan.paths.append(path)
    request.notify(note("angles-from", f"the angles are taken from {path.name}"))
    return np.asarray(start + turned)


def _angle_file(settings: Settings) -> Path | None:
    """One that is named after the scan, or the _ctdata.txt that has no name."""
    stems = (settings.path.stem.lower(), settings.text("XTekCT/Name").lower())
    names = [stem + end for end in (".ang", "_ctdata.txt") for stem in (*stems, "")]
    beside = {path.name.lower(): path for path in files_in(settings.path.parent, ".ang", ".txt")}
    found = [beside[name] for name in names if name in beside]
    if not found and len(_scans_in(settings.path.parent)) == 1:
        found = [path for name, path in beside.items() if name.endswith((".ang", "_ctdata.txt"))]
    return next(iter(found), None)


def _place_axis(
    settings: Settings, scan: ScanFile, cell: float, height: float, request: Request
) -> None:
    """Newer files give the axis at the object; older ones at the top and bottom of the detector."""
    at_object, top, bottom = (settings.number(f"XTekCT/{name}", 0) for name in _AXIS_NAMES)
    axis = at_object * scan.magnification or (top + bottom) / 2
    offset_cells = (axis - settings.number("XTekCT/DetectorOffsetX", 0)) / cell
    if abs(offset_cells) > scan.array.shape[-1] / 2:
        raise InputError(
            f"{settings.path} puts the axis of rotation {offset_cells:.4g} cells from the middle, "
            "which is off the detector; check ObjectOffsetX, CentreOfRotation and DetectorOffsetX"
        )
    scan.fields["center_offset_cells"] = offset_cells
    if not axis:  # the scanner writes 0 until a reconstruction has found the axis
        scan.assumed.add("center_offset_cells")
    orbit.name_sideways_axis(scan, axis / cell, scan.array.shape[-1])
    tilt, roll = "XTekCT/ObjectTilt", "XTekCT/ObjectRoll"
    orbit.state_tilt(scan, settings.quote(tilt), settings.number(tilt, 0), request)
    setting, roll_deg = settings.quote(roll), settings.number(roll, 0)
    if roll not in settings:
        setting = f"CentreOfRotationTop={top:g} and CentreOfRotationBottom={bottom:g}"
        roll_deg = math.degrees(math.atan2(bottom - top, height))
    orbit.state_roll(scan, Roll(setting, roll_deg), request)
