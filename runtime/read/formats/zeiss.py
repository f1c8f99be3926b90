"""Zeiss Xradia: a .txrm file holds the projections, their reference and the geometry."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import MAX_CELLS, MAX_VIEWS
from ihqsp.runtime.messages import warning
from ihqsp.runtime.read import instrument, orbit
from ihqsp.runtime.read.arrays import PROJECTION_ORDER, Array, Stacked, load
from ihqsp.runtime.read.folders import LEAST_VIEWS, TIFF_SUFFIXES, files_in
from ihqsp.runtime.read.scan_file import Request, ScanFile, reading

if TYPE_CHECKING:
    from ihqsp.runtime.read.compound_file import CompoundFile

_SIGNATURE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_TOMOGRAPHY, _CONE_BEAM = 0, 1  # values of AcquisitionMode and XrayGeometry
_MOST_DISTANCE_CHANGE = 0.002


def recognises(path: Path, head: bytes) -> bool:
    if path.is_dir():
        return bool(files_in(path, ".txrm")) and len(files_in(path, *TIFF_SUFFIXES)) < LEAST_VIEWS
    return head.startswith(_SIGNATURE) or path.suffix.lower() in (".txrm", ".txm", ".xrm")


def read(request: Request) -> ScanFile:
    return instrument.read_scan(_scans_in, _read_file, request)


def _scans_in(folder: Path) -> list[Path]:
    files = files_in(folder, ".txrm")
    return [path for path in files if not path.stem.lower().endswith("drift")] or files


def _read_file(path: Path, request: Request) -> ScanFile:
    from ihqsp.runtime.read.compound_file import CompoundFile  # loads olefile

    with reading(path), path.open("rb") as handle:
        if handle.read(len(_SIGNATURE)) != _SIGNATURE:
            raise InputError(
                f"{path} does not begin as a Zeiss file does; it is truncated, damaged or misnamed"
            )
        file = CompoundFile(path, handle)
        if "ImageInfo/NoOfImages" not in file and not path.suffix.lower().endswith(("xrm", "txm")):
            raise InputError(
                f"{path} is an OLE file, such as an old Excel workbook, but no Zeiss scan; save "
                "a table as CSV"
            )
        if request.role != "data":
            seconds = _number(file, "ImageInfo/ExpTimes", default=0)
            return ScanFile(_projections(file, request), exposure_s=seconds)
        _check_is_scan(file)
        scan = ScanFile(_projections(file, request), layout=PROJECTION_ORDER, is_counts=True)
        _add_geometry(file, scan)
        _add_reference(file, scan, request)
    return scan


def _values(file: "CompoundFile", name: str, count: int, kind: str = "<f4") -> NDArray[np.float64]:
    if name not in file or file.size(name) < 4 * count:
        found = file.size(name) // 4 if name in file else 0
        raise InputError(
            f"{name} in {file.path} has {found} values, but needs {count}; is the file damaged?"
        )
    with np.errstate(invalid="ignore"):
        values = load(file.array(name, (count,), np.dtype(kind))).astype(np.float64)
    if not np.isfinite(values).all():
        raise InputError(f"{name} in {file.path} holds NaN or infinity; is the file damaged?")
    return values


def _number(file: "CompoundFile", name: str, kind: str = "<f4", default: Any = None) -> Any:
    if default is not None and name not in file:
        return default
    value = float(_values(file, name, 1, kind)[0])
    return value if kind == "<f4" else int(value)


def _count(file: "CompoundFile", name: str, most: int) -> int:
    if not 1 <= (count := int(_number(file, name, "<i4"))) <= most:
        raise InputError(f"{name} in {file.path} is {count}, but must be from 1 to {most}")
    return count


def _each_view(file: "CompoundFile", name: str, views: int) -> NDArray[np.float64]:
    """Some versions store one value for all views."""
    is_single = name in file and file.size(name) == 4
    return np.resize(_values(file, name, 1 if is_single else views), views)


def _check_is_scan(file: "CompoundFile") -> None:
    mode = _number(file, "ImageInfo/AcquisitionMode", "<i4", _TOMOGRAPHY)
    if file.path.suffix.lower() == ".txm":
        kind = "a reconstructed Zeiss volume"
    elif _number(file, "ImageInfo/NoOfImages", "<i4") == 1:
        kind = "a single Zeiss picture, which can serve only as --flat or --dark"
    elif mode != _TOMOGRAPHY and not _turns(file):
        kind = f"a Zeiss volume, mosaic or series (AcquisitionMode {mode}), and no tomography"
    else:
        return
    raise InputError(f"{file.path} is {kind}; give the .txrm file of the projections")


def _turns(file: "CompoundFile") -> bool:
    name, views = "ImageInfo/Angles", _count(file, "ImageInfo/NoOfImages", MAX_VIEWS)
    return name in file and bool(np.ptp(_each_view(file, name, views)) > 1)


def _projections(file: "CompoundFile", request: Request) -> Array:
    count = _count(file, "ImageInfo/NoOfImages", MAX_VIEWS)
    taken = _number(file, "ImageInfo/ImagesTaken", "<i4", count)
    if 1 < taken < count:
        text = f"the scan was stopped after {taken} of its {count} views"
        request.notify(warning("scan-stopped", text))
        count = taken
    names = [f"ImageData{view // 100 + 1}/Image{view + 1}" for view in range(count + 1)]
    if names.pop() in file and taken > count:
        raise InputError(
            f"{file.path} holds more images than the {count} that NoOfImages states; is it damaged?"
        )
    return _frames(file, names, "ImageInfo/DataType")


def _frames(file: "CompoundFile", names: list[str], type_name: str) -> Array:
    rows, cells = (_count(file, f"ImageInfo/Image{s}", MAX_CELLS) for s in ("Height", "Width"))
    if (code := _number(file, type_name, "<i4")) not in _TYPES:
        raise InputError(f"{type_name} in {file.path} is {code}, which is no type that we know")
    dtype = np.dtype(_TYPES[code])
    for name in names:
        if name not in file:
            raise InputError(f"{file.path} lacks {name} of its {len(names)} images; is it damaged?")
        if file.size(name) != rows * cells * dtype.itemsize:
            raise InputError(
                f"{file.path} states images of {rows} x {cells} {dtype.name}, but {name} has "
                f"{file.size(name)} bytes; is the file damaged?"
            )
    return Stacked([file.array(name, (rows, cells), dtype) for name in names])


def _add_geometry(file: "CompoundFile", scan: ScanFile) -> None:
    views, _, cells = scan.array.shape
    pixel_mm = _number(file, "ImageInfo/PixelSize") / 1000  # at the object, with optics and binning
    if pixel_mm <= 0:
        raise InputError(f"ImageInfo/PixelSize in {file.path} is not above 0; is it damaged?")
    # The file gives the object's angle, and ours is the source's.
    angles = -_values(file, "ImageInfo/Angles", views)
    scan.fields = {"beam": "parallel", "cell_mm": pixel_mm, "angles_deg": angles}
    has_distances = all(_number(file, f"ImageInfo/{end}toRADistance", default=0) for end in "SD")
    if _number(file, "ImageInfo/XrayGeometry", "<i4", int(has_distances)) == _CONE_BEAM:
        to_center, behind = (_distance(file, f"ImageInfo/{e}toRADistance", views) for e in "SD")
        scan.fields |= {
            "beam": "cone-flat",
            "source_to_center_mm": to_center,
            "source_to_detector_mm": to_center + behind,
            "cell_mm": pixel_mm * (to_center + behind) / to_center,
        }
    if (name := "ImageInfo/YPosition") in file and file.size(name) >= 4 * views:  # in µm
        heights_mm = load(file.array(name, (views,), np.dtype("<f4"))).astype(np.float64) / 1000
        orbit.state_heights(scan, heights_mm, pixel_mm)
    # The file's shifts move each view to its true place. Ours say where it lies.
    scan.cell_shifts, scan.row_shifts = (
        -_each_view(file, name, views) if name in file else None
        for name in ("Alignment/X-Shifts", "Alignment/Y-Shifts")
    )
    if shift := _number(file, "ReconSettings/CenterShift", default=0):
        scan.axis_cell = (cells - 1) / 2 - shift
    elif shift := _number(file, "AutoRecon/CenterShift", default=0):
        # Only one other reader vouches for this sign, so the data may correct it.
        scan.fields["center_offset_cells"] = shift
        scan.assumed.add("center_offset_cells")
    if abs(shift) > cells / 2:
        raise InputError(f"CenterShift in {file.path} is {shift:g}, which is off the detector")
    if _number(file, "ReconSettings/BeamHardening", default=0):
        scan.left_out.append("its correction of beam hardening")


def _distance(file: "CompoundFile", name: str, views: int) -> float:
    """Stored as a position along the beam, so that of the source is negative."""
    values = np.abs(_each_view(file, name, views))
    if not values.min() or np.ptp(values) > _MOST_DISTANCE_CHANGE * values.max():
        raise InputError(
            f"{name} in {file.path} runs from {values.min():g} to {values.max():g} mm, but only "
            "a fixed distance above 0 is supported"
        )
    return float(values.mean())


def _add_reference(file: "CompoundFile", scan: ScanFile, request: Request) -> None:
    if _number(file, "ImageInfo/OriginalDataRefCorrected", "<i4", 0):
        scan.left_out.append("any reference, since the scanner has applied it")
        return
    group = "MultiReferenceData"
    names: list[str] = []
    while (name := f"{group}/Image{len(names) + 1}") in file:
        names.append(name)
    if not names and "ReferenceData/Image" in file:
        group, names = "ReferenceData", ["ReferenceData/Image"]
    if names:
        kind = f"{group}/DataType"
        scan.flats = _frames(file, names, kind if kind in file else "ImageInfo/DataType")
    elif request.options.flat is None and not request.options.line_integrals:
        text = (
            "the file holds no reference image, so the open beam is estimated from the "
            "edges. If the reference is in an .xrm file, pass that with --flat"
        )
        request.notify(warning("no-flats", text))
    if "ImageInfo/ExpTimes" not in file:
        return
    seconds = _each_view(file, "ImageInfo/ExpTimes", scan.array.shape[0])
    reference = float(np.median(seconds))
    for name in (f"{group}/ImageInfo/ExpTimes", f"{group}/ExpTime"):
        if name in file and request.options.flat is None:
            reference = _number(file, name) or reference
    scan.exposure_s = reference
    if reference > 0 and not np.allclose(seconds, reference, rtol=1e-3):
        scan.monitor = seconds / reference
