"""Waygate (GE phoenix): a .pca file, TIFF projections, and a .pcp file with a line for each."""

import math
from pathlib import Path

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import MAX_CELLS, MAX_VIEWS
from ihqsp.runtime.messages import note
from ihqsp.runtime.read import instrument, orbit
from ihqsp.runtime.read.folders import files_in
from ihqsp.runtime.read.scan_file import Request, Roll, ScanFile
from ihqsp.runtime.read.settings import Settings, has_lines
from ihqsp.runtime.read.view_table import read_view_table

_MOST_DRIFT = 0.1  # of the open beam; more means that the object crossed the monitor's window


def recognises(path: Path, head: bytes) -> bool:
    if path.is_dir():
        return bool(files_in(path, ".pca"))
    return path.suffix.lower() == ".pca" or has_lines(head, "[Geometry]", "FDD=", "FOD=")


def read(request: Request) -> ScanFile:
    return instrument.read_scan(lambda folder: files_in(folder, ".pca"), _read_file, request)


def _read_file(path: Path, request: Request) -> ScanFile:
    settings = Settings(path)
    fields = instrument.cone_fields(settings, "Geometry/FOD", "Geometry/FDD")
    magnification = fields["source_to_detector_mm"] / fields["source_to_center_mm"]
    stated = settings.positive("Geometry/Magnification", magnification)
    if not math.isclose(stated, magnification, rel_tol=0.01):
        raise settings.error("Geometry/Magnification", f"FDD / FOD, or {magnification:.6g}")
    views = settings.count("CT/NumberImages", MAX_VIEWS)
    rows, cells = (settings.count(f"Image/Dim{axis}", MAX_CELLS) for axis in "YX")
    cell_mm = _pitch_mm(settings, "X", magnification)

    shape = views, rows, cells
    scan = instrument.open_projections(settings, path.parent, (path.stem, 1, 5), shape)
    scan.fields = fields | {"cell_mm": cell_mm}
    if settings.flag("Trajectory/Active"):
        orbit.lacks_heights(scan, "states a special trajectory")
    scan.row_mm = _pitch_mm(settings, "Y", magnification, cell_mm)
    scan.orbit_row = settings.number("Geometry/cy", (rows - 1) / 2)
    if white := settings.number("Image/FreeRay", 0):
        scan.flats = np.array([settings.positive("Image/FreeRay")])
    _add_views(settings, scan, white, request)

    correction = settings.number("Geometry/CalibValue", 0)
    offset_cells = settings.number("Geometry/cx", (cells - 1) / 2) + correction - (cells - 1) / 2
    if abs(offset_cells) > cells / 2:
        raise InputError(
            f"{path} puts the axis of rotation off the detector; check cx and CalibValue"
        )
    scan.fields["center_offset_cells"] = offset_cells
    # The file does not state the direction, nor the sign of CalibValue: the data may correct both.
    scan.assumed |= {"center_offset_cells", "direction"}
    orbit.name_sideways_axis(scan, correction, cells)
    tilt, roll = "Geometry/Tilt", "Geometry/DetectorRot"
    orbit.state_tilt(scan, settings.quote(tilt), settings.number(tilt, 0), request)
    orbit.state_roll(scan, Roll(settings.quote(roll), settings.number(roll, 0), False), request)
    for name in ("Image/Rotation", "Image/MirrorX", "Image/MirrorY"):
        if settings.number(name, 0):
            scan.left_out.append(f"{settings.quote(name)}, so the image may be mirrored")
    if settings.flag("Multiscan/Active"):
        scan.left_out.append("the other parts of this multiscan")
    return scan


def _pitch_mm(settings: Settings, axis: str, magnification: float, default: float = 0) -> float:
    """The voxel size includes every binning. The detector's own pitch includes none."""
    voxel, pixel = f"Geometry/VoxelSize{axis}", f"Detector/Pixelsize{axis}"
    if voxel not in settings and default:
        return default
    if voxel not in settings and pixel in settings and not settings.number("Detector/Binning", 0):
        return settings.positive(pixel)
    pitch_mm = settings.positive(voxel) * magnification
    binning = pitch_mm / settings.positive(pixel, pitch_mm)
    if not 0.45 < binning < 17:
        raise settings.error(voxel, f"near {settings.quote(pixel)} times the binning, at the axis")
    return pitch_mm


def _add_views(settings: Settings, scan: ScanFile, white: float, request: Request) -> None:
    """The angle of each view, and its open beam."""
    views, stem = scan.array.shape[0], settings.path.stem.lower()
    records = [path for path in files_in(settings.path.parent, ".pcp") if path.stem.lower() == stem]
    if not records:
        if not (sector := settings.number("CT/RotationSector")):
            raise settings.error("CT/RotationSector", "other than 0")
        scan.fields["angles_deg"] = np.arange(views) * sector / views
        return
    table = read_view_table(records[0])
    number, angle, beam, use = (table.find(f"^{n}$") for n in ("ImgNr", "RotPos", "MeanGV", "Use"))
    fix = "is it truncated or damaged? Move it away to use RotationSector"
    if number is None or angle is None:
        raise InputError(f"{table.path} has no columns ImgNr and RotPos; {fix}")
    # After an interruption a view is taken again, and its later line counts.
    lines = {view: line for line, view in enumerate(table.column(number).tolist())}
    if missing := [view for view in range(1, views + 1) if view not in lines]:
        raise InputError(f"{table.path} has no line for projection {missing[0]} of {views}; {fix}")
    order = [lines[view] for view in range(1, views + 1)]
    scan.fields["angles_deg"] = table.column(angle)[order]
    scan.paths.append(table.path)
    request.notify(note("angles-from", f"the angles are taken from {table.path.name}"))
    if use is not None and (unused := np.count_nonzero(table.column(use)[order] == 0)):
        scan.left_out.append(f"the mark Use=0 on {unused} views in {table.path.name}")
    if beam is not None and white:
        monitor = table.column(beam)[order] / white
        if np.abs(monitor - 1).max() <= _MOST_DRIFT:
            scan.monitor = monitor
        else:
            scan.left_out.append(f"MeanGV in {table.path.name}, which strays far from FreeRay")
