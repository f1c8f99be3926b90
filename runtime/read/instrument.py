"""What the readers of laboratory scanners share: a settings file beside numbered TIFF files."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ihqsp.engine.errors import InputError
from ihqsp.runtime.messages import note, warning
from ihqsp.runtime.read.arrays import PROJECTION_ORDER
from ihqsp.runtime.read.folders import TIFF_SUFFIXES, files_in, listing, series_of
from ihqsp.runtime.read.frame_files import open_frames
from ihqsp.runtime.read.picture_folder import read_folder
from ihqsp.runtime.read.scan_file import Absent, Labels, Request, ScanFile, describe_shape
from ihqsp.runtime.read.settings import Settings


def read_scan(
    scans_in: Callable[[Path], list[Path]],
    read: Callable[[Path, Request], ScanFile],
    request: Request,
) -> ScanFile:
    """From one file, or from a folder, in which `scans_in` finds one for each scan.

    A folder remains a plain folder of TIFF files for a user who describes it as one.
    """
    folder, key = request.path, (request.key or "").lower()
    if not folder.is_dir():
        return read(folder, request)
    if request.role != "data":
        return read_folder(request)
    candidates = scans_in(folder)
    named = [path for path in candidates if key in (path.stem.lower(), path.name.lower())]
    named = named or [path for path in candidates if path.name.lower().startswith(key)]
    has_pictures = bool(files_in(folder, *TIFF_SUFFIXES) or request.options.layout)
    reason = "give that file, and no --layout or --key, to use it"
    if not has_pictures or (named and request.options.layout is None):
        given = request.given
        is_described = given.get("beam") == "parallel" or "source_to_detector_mm" in given
        can_be_plain = has_pictures and is_described
        try:
            if len(named) != 1:
                raise InputError(
                    f"{folder} holds these scans; give the file of one: "
                    f"{listing(path.name for path in candidates)}"
                )
            scan = read(named[0], request)
            if can_be_plain and isinstance(scan.array, Absent):
                raise InputError(scan.array.problem)
        except InputError as error:
            if not can_be_plain:
                raise
            reason = str(error)
        else:
            request.notify(note("settings-file", f"reading {named[0].name}"))
            scan.paths.append(named[0])
            scan.takes_key = True
            return scan
    text = f"the frames are read without {listing(p.name for p in candidates)}: {reason}"
    request.notify(warning("settings-not-used", text))
    return read_folder(request)


def cone_fields(settings: Settings, to_center: str, to_detector: str) -> dict[str, Any]:
    """The two distances, from the settings with these names."""
    near, far = settings.positive(to_center), settings.positive(to_detector)
    if far < near:
        raise settings.error(to_detector, f"no less than {settings.quote(to_center)}")
    return {"beam": "cone-flat", "source_to_center_mm": near, "source_to_detector_mm": far}


def open_projections(
    settings: Settings, folder: Path, names: tuple[str, int, int], shape: tuple[int, int, int]
) -> ScanFile:
    """The counts [views, rows, cells] in a folder's numbered TIFF files.

    Their names are ("a_", 1, 4) for a_0001.tif and so on.
    """
    prefix, first, digits = names
    views, pictures = shape[0], files_in(folder, *TIFF_SUFFIXES)
    problem = (
        f"{settings.path} describes {views} projections, but {folder} has no TIFF file named "
        f"{prefix} and a number; keep the settings file and its projections in one folder"
    )
    scan = ScanFile(Absent(shape, problem), layout=PROJECTION_ORDER, is_counts=True)
    # Users rename scans, and copying between systems spoils accented letters.
    stem = settings.path.stem
    others = [s.name.partition("#")[0] for s in series_of(pictures) if len(s) - views in (0, 1)]
    for name in (prefix, stem, f"{stem}_", *(others if len(others) == 1 else ())):
        if numbered := _numbered(pictures, name, digits):
            break
    else:
        return scan
    if name != prefix:
        scan.left_out.append(f"the name {prefix}#, since the projections are named {name}#")
    if 0 in numbered and views not in numbered:
        first = 0
    elif 0 not in numbered and views in numbered:
        first = 1
    numbers = range(first, first + views)
    if missing := [number for number in numbers if number not in numbered]:
        scan.array = Absent(
            shape,
            f"{settings.path} states {views} projections, but {len(missing)} are missing from "
            f"{folder}, first number {missing[0]}; copy them too. To use only the files that are "
            "there, give the folder, and their angles and the distances with --scanner",
        )
        return scan
    scan.paths = [numbered[number] for number in numbers]
    scan.array, scan.labels = open_frames(scan.paths), Labels(list(scan.paths), list(numbers))
    if math.prod(scan.array.shape) != math.prod(shape) or scan.array.shape[-1] != shape[-1]:
        raise InputError(
            f"{settings.path} states projections of {describe_shape(shape[1:])} pixels, but "
            f"{scan.paths[0].name} has {describe_shape(scan.array.shape[1:])}. If they were "
            "binned or cropped, give the folder, and their geometry with --scanner"
        )
    if len(numbered) > views + 1:
        raise InputError(
            f"{settings.path} states {views} projections, but {folder} holds {len(numbered)} "
            f"files named {name}#; is it the settings file of another scan?"
        )
    # One more frame is usual: the scanner returns to its first angle.
    if unused := sorted({*pictures} - {*numbered.values()}):
        scan.left_out.append(f"the TIFF files {listing(series_of(unused))}")
    return scan


def _numbered(pictures: list[Path], prefix: str, digits: int) -> dict[int, Path]:
    """Beside the scan a1, the files of a10 also match, but with another number of digits."""
    pattern = re.compile(re.escape(prefix) + "([0-9]+)", re.IGNORECASE)
    texts = {path: found[1] for path in pictures if (found := pattern.fullmatch(path.stem))}
    widths = {len(text) for text in texts.values()}
    width = digits if digits in widths else min(widths, default=0)
    return {
        int(text): path
        for path, text in texts.items()
        if text == str(int(text)).zfill(width) and (len(text) == width or int(text) <= len(texts))
    }
