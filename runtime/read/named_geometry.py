"""The scan around an array: what the other names in a MATLAB, .npz or HDF5 file say of it."""

import math
import posixpath
import re
from collections.abc import Mapping

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.matrices import vectors_from_matrices
from ihqsp.engine.scanner_checks import ORBIT_FIELDS
from ihqsp.runtime.messages import note
from ihqsp.runtime.read import orbit, toolkits
from ihqsp.runtime.read.arrays import PROJECTION_ORDER, SINOGRAM_ORDER, Array
from ihqsp.runtime.read.named_arrays import ANGLE_NAMES, attach_frames, could_be_data, role_of
from ihqsp.runtime.read.named_values import (
    NamedValues,
    mm_per,
    number_in,
    numbers_in,
    only_angle_list,
    plain,
    text_in,
    to_degrees,
    unit_of,
    varying_lists,
)
from ihqsp.runtime.read.scan_file import Request, Roll, ScanFile, is_numeric

# Names are in lower case, with no separators. A length's name may end with its unit.
_SOURCE, _DETECTOR = "(source|src)", "det(ector)?"
_AXIS = "(origin|obj(ect)?|cent(er|re)|axis|iso(cent(er|re))?|sample)"
_BETWEEN = "(d|dist|distance)?{}(to|2)?{}(dist|distances?)?"
_TO_CENTER = f"sod|dso|sad|fod|srcradius|distanceoriginsource|{_BETWEEN.format(_SOURCE, _AXIS)}"
_TO_DETECTOR = f"sdd|dsd|fdd|{_BETWEEN.format(_SOURCE, _DETECTOR)}"
_PAST_CENTER = f"odd|dod|detradius|{_BETWEEN.format(_AXIS, _DETECTOR)}"
_PITCH = (
    f"{_DETECTOR}((pix(el)?|cell|element)(size|pitch|spacing|(?=[mu]m))|pitch|spacing)|pixelpitch"
)
_CELL = (
    f"({_PITCH})[xuh]?|({_DETECTOR})?(pixel|cell|col)width|cell(size|pitch|(?=mm))|du|xpixelsize"
)
_ROW = f"({_PITCH})[yv]|({_DETECTOR})?(pixel|cell|row)height|row(size|pitch|(?=mm))|dv|ypixelsize"
_CELL_AT_AXIS = "effectivepixelsize(post)?"
# These are also said of the image, or of the whole detector.
_LOOSE_CELL = f"pix(el)?size|{_DETECTOR}width|ddet(ector)?"
_AXIS_CELL = "cor|(rot(ation)?)?cent(er|re)|cent(er|re)ofrotation|rot(ation)?axis"
_OTHER_ANGLES = (  # but not those of the cells, or of the flats
    "(?!fan|cone|det|cell|ray|bragg|two|2|d(elta)?(theta|ang)|err|flat|white|dark)"
    "(.*(angle|theta)s?(list|array|arr|vec|vector|values)?|(tilt|proj|view|scan|rot)?angs?|th|phis?"
    "|omega|betas?|alphas?|tilts?|(raw)?tlt|rot(ation)?s?|deg(rees)?|rad(ians)?)"
    "((in)?(deg|rad)[a-z]*)?"
)
_FEED = "(helical|helix|spiral)(pitch|feed).*|pitchfactor|table(feed|speed).*"
_FEED_MM = "(table)?feed(mm)?per(turn|rot(ation)?|rev(olution)?)(mm)?"
_MATRICES = "(view|proj(ection)?|camera|p)?mat(rix|rices|s)?|ps?"
_HEIGHTS = (
    "((source|src|table|stage|sample|object|view|proj(ection)?)?(z|height|vertical)|table)"
    "(pos(ition)?|shift|offset|translation)?s?(mm)?"
)
_TILT = "lamino(graphy|graphic)?(tilt)?(angle)?|(axis|orbit|gantry)tilt(angle)?|outofplaneangles?"
_RELEVANT = (
    f".*(offset|shift|tilt|pitch|spacing|distance|voxel|pixelsize).*|{_AXIS_CELL}|{_LOOSE_CELL}"
    f"|{_TO_CENTER}|{_TO_DETECTOR}|sid|gridrowcount|offorigin|rotdetector|{_DETECTOR}size"
    "|mag(nification)?|(angle|theta)(s|step|range)?|arc|i0|(flat|white|dark).*"
)


def scan_around(
    name: str, arrays: Mapping[str, Array], request: Request, is_matlab: bool = False
) -> ScanFile:
    scan = ScanFile(arrays[name], takes_key=True)
    if request.role != "data":
        return scan
    attach_frames(scan, name, arrays)
    settings = NamedValues(arrays, name)
    if mm_per(settings.unit) is None and request.options.scanner is None:
        raise InputError(
            f"{request.path} has the distance unit {settings.unit!r:.40}; expected mm, cm, m or "
            "um. Give the lengths with --scanner"
        )
    _read_angles(scan, settings, posixpath.dirname(name), request)
    _read_lengths(scan, settings)
    toolkits.read_astra(scan, settings, is_matlab, request)
    toolkits.read_tigre(scan, settings, is_matlab, request)
    toolkits.read_rtk(scan, settings, request)
    toolkits.read_leap(scan, settings, request)
    toolkits.read_helsinki(scan, settings)
    _read_orbit(scan, settings, request)
    if not is_matlab:  # which may count from 0 or from 1
        _read_axis(scan, settings)
    _name_the_rest(scan, settings, request)
    return scan


def _read_angles(scan: ScanFile, settings: NamedValues, home: str, request: Request) -> None:
    """A list near the data that is plainly called angles must fit. Others count if they fit."""
    shape, arrays = scan.array.shape, settings.arrays

    def is_cells(length: int) -> bool:
        """Whether a list so long is one of cells, as alpha or phi can be in a fan beam."""
        return len(shape) in (2, 3) and length not in shape[:-1] and request.is_sinogram(scan.array)

    plainly = [
        name
        for name in settings.find(ANGLE_NAMES)
        if is_numeric(arrays[name].dtype) and math.prod(arrays[name].shape) > 1
    ]
    names = [*plainly, *settings.find(_OTHER_ANGLES)]
    fitting = varying_lists({name: arrays[name] for name in names}, set(shape))
    fitting = {n: size for n, size in fitting.items() if n in plainly or not is_cells(size)}
    near = [
        name
        for name in plainly
        if home in (folder := posixpath.dirname(name), posixpath.dirname(folder))
        and (folder == home or re.search("param|geo", folder, re.IGNORECASE))
    ]
    if not (fitting or near) and (only := only_angle_list(arrays, set(shape))):
        size = math.prod(arrays[only].shape)
        fitting = {} if is_cells(size) else {only: size}
    for name in [*fitting, *near][:1]:
        stored, unit = arrays[name], unit_of(arrays[name]) or posixpath.basename(name)
        unit += " " + settings.text("angles?units?")
        if toolkits.is_astra(settings) and plain(unit) == "projectionangles":
            unit = "rad"
        elif name not in fitting and (euler := numbers_in(stored)) is not None and euler.ndim == 2:
            euler = euler if len(euler) == 3 else euler.T  # TIGRE's three angles for each view
            if len(euler) == 3 and euler[1:].any() and settings.find("ndetector"):
                scan.problems["tilt_deg"] = (
                    "its Euler angles leave the plane, which needs view_vectors"
                )
            stored = (
                euler[0]
                if len(euler) == 3 and (not euler[1:].any() or "tilt_deg" in scan.problems)
                else stored
            )
        scan.fields["angles_deg"] = to_degrees(stored, unit, request.notify)
        del arrays[name]  # most files hold nothing more, and then no other name is sought
        if name not in plainly:
            request.notify(note("angles-from", f"the angles are taken from the array {name}"))
        return
    for field, pattern in (("arc_deg", "arcdeg|angularrange"), ("start_deg", "startdeg")):
        if value := settings.number(pattern):
            scan.fields[field] = value


def _read_lengths(scan: ScanFile, settings: NamedValues) -> None:
    kind = settings.text(toolkits.KIND)
    to_center, to_detector = settings.length_mm(_TO_CENTER), settings.length_mm(_TO_DETECTOR)
    past_center = settings.length_mm(_PAST_CENTER)
    if to_center and not to_detector:
        # SID ends at the isocentre for some, and at the image for others: it is the missing one.
        is_virtual = settings.number(_PAST_CENTER) == 0  # a detector through the axis
        to_detector = to_center + (past_center or 0) if past_center or is_virtual else None
        to_detector = to_detector or settings.length_mm("sid")
    elif to_detector and not to_center:
        to_center = to_detector - past_center if past_center else settings.length_mm("sid")
    is_one_known = bool(to_center) != bool(to_detector)
    if is_one_known and (ratio := settings.number("(geometric)?magnification") or 0) >= 1:
        to_center = to_center or (to_detector or 0) / ratio
        to_detector = to_center * ratio

    fields = scan.fields
    if "parallel" in kind:
        fields["beam"], to_center, to_detector = "parallel", None, None
    elif to_center and "curved" in kind + settings.text("detector(type|shape)"):
        fields["beam"] = "fan-curved"

    # Where there is a pixelSizePost, pixelSize is the pitch before binning.
    cell = settings.length_mm("pixelsizepost") or settings.length_mm(_CELL)
    if (at_axis := settings.length_mm(_CELL_AT_AXIS)) and to_center and to_detector:
        cell = cell or at_axis * to_detector / to_center
    if cell or "beam" in fields or to_center or settings.find("parameterspixelsize"):
        loose = settings.length_mm(_LOOSE_CELL)
        cell = cell or loose
    lengths = {
        "source_to_center_mm": to_center,
        "source_to_detector_mm": to_detector,
        "cell_mm": cell,
        "center_offset_cells": settings.number("centeroffsetcells"),
    }
    fields |= {field: value for field, value in lengths.items() if value is not None}
    scan.row_mm = settings.length_mm(_ROW)
    # Only a panel has a pitch of rows.
    if "cone" in kind or (scan.row_mm and to_center and "fan" not in kind):
        toolkits.state_panel(scan, needs_source=False)
        scan.row_offset = settings.number("centeroffsetrows") or 0


def _read_orbit(scan: ScanFile, settings: NamedValues, request: Request) -> None:
    """A helix, a tilt, vectors or matrices, and the detector's roll."""
    if _read_vectors(scan, settings) or "view_vectors" in scan.fields:
        return
    fields, shape = scan.fields, scan.array.shape
    views, has_panel = len(fields.get("angles_deg", ())), scan.is_cone
    lengths = {views} if views else set(shape[:2]) if has_panel else set()
    for name in settings.find(_HEIGHTS):
        stored = settings.arrays[name]
        # A list of the slices' heights may be as long by chance.
        is_of_views = views or re.search("source|src|table|stage|sample|object", name.lower())
        heights, unit = numbers_in(stored), "mm" if plain(name).endswith("mm") else settings.unit
        if (
            is_of_views
            and heights is not None
            and heights.size in lengths
            and shape.count(heights.size) == 1
        ):
            heights *= mm_per(unit_of(stored) or unit) or 1
            if orbit.state_heights(scan, heights, fields.get("cell_mm", 0) / 10):
                settings.known.add(name)
    if "heights_mm" not in fields and (feed_mm := settings.number(_FEED_MM)):
        fields["feed_mm_per_turn"] = feed_mm
        scan.assumed.add("feed_mm_per_turn")
    for name in settings.take(_FEED):
        if number_in(settings.arrays[name]):
            orbit.lacks_heights(scan, f"states {name}")
    # Of a parallel beam, a plain tilt may be the largest angle of a tilt series.
    if degrees := settings.degrees(_TILT + "|tilt(angle)?" * (has_panel and not scan.roll)):
        orbit.state_tilt(scan, f"a tilt of {degrees:g} degrees", degrees, request)
    kind = settings.text(f"{toolkits.KIND}|trajectory(type)?|orbit|scan(type|mode)")
    if re.search("heli[cx]|spiral", kind):
        orbit.lacks_heights(scan, f"describes its scan as {kind!r:.60}")
    if re.search("lamino|tilted", kind) and not degrees:
        scan.problems["tilt_deg"] = f"it describes its scan as {kind!r:.60}, but gives no tilt"
    if len(shape) == 3 and fields.keys() & ORBIT_FIELDS:
        toolkits.state_panel(scan)
    if has_panel and (degrees := settings.degrees(f"({_DETECTOR})?roll(angle)?")):
        orbit.state_roll(scan, Roll(f"a roll of {degrees:g} degrees", degrees, False), request)


def _read_vectors(scan: ScanFile, settings: NamedValues) -> bool:
    """Twelve numbers for each view. A frame's rows come before its cells."""
    shape, names = scan.array.shape, settings.find(f"viewvectors|{_MATRICES}")
    for name in names if len(shape) == 3 else ():
        values, is_matrix = (
            numbers_in(settings.arrays[name]),
            name not in settings.find("viewvectors"),
        )
        if values is not None and is_matrix and values.shape[:2] == (3, 4) and values.ndim == 3:
            values = values if values.shape[1:] == (3, 4) else values.transpose(2, 0, 1)
        if values is None or values.shape[1:] not in ((12,), (3, 4) if is_matrix else (4, 3)):
            continue
        if len(values) in shape[:2]:
            if shape[0] != shape[1] or is_matrix:
                scan.layout = PROJECTION_ORDER if len(values) == shape[0] else SINOGRAM_ORDER
            if is_matrix:
                rows = shape[len(values) == shape[0]]
                values = vectors_from_matrices(values, shape[2], rows, scan.fields.get("cell_mm"))
            orbit.state_vectors(
                scan, values, scan.fields.get("beam") == "parallel" and not is_matrix
            )
            settings.known.add(name)
            return True
    return False


def _read_axis(scan: ScanFile, settings: NamedValues) -> None:
    """Such a value may count from the first cell or from the middle, so it must be plain which."""
    *others, cells = scan.array.shape or (0,)
    if len(others) == 1 and len(scan.fields.get("angles_deg", ())) == cells:
        cells = others[0]
    for name in set(settings.find(_AXIS_CELL)[:1]) - settings.known:
        cell = number_in(settings.arrays[name])
        if cell is not None and abs(cell - cells / 2) < cells / 4:
            scan.axis_cell = cell
            settings.known.add(name)


def _name_the_rest(scan: ScanFile, settings: NamedValues, request: Request) -> None:
    rest = {
        name: one
        for name, one in settings.arrays.items()
        if name not in settings.known and one is not scan.flats and one is not scan.darks
    }
    scan.unused_lists = varying_lists(rest, set(scan.array.shape))
    for name in settings.find(_RELEVANT):
        values = numbers_in(rest.get(name))
        is_set = values.any() if values is not None else re.match(r"\d", text_in(rest.get(name)))
        if name not in scan.unused_lists and is_set:
            scan.left_out.append(name)
    for name, array in rest.items():
        if array.dtype.hasobject and not hasattr(array, "attrs"):
            scan.left_out.append(f"{name}, which is pickled")
        elif could_be_data(array) and (request.key is None or role_of(name) != "data"):
            scan.left_out.append(f"the array {name}")
