"""What the readers of laboratory scanners share: a settings file beside numbered TIFF files."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.folders import TIFF_SUFFIXES, files_in, listing, series_of
from ihqsp.runtime.read.geometry import given_fields
from ihqsp.runtime.read.scan_file import PROJECTION_ORDER, Absent, Request, ScanFile, describe_shape
from ihqsp.runtime.read.settings import Settings
from ihqsp.runtime.read.tiff_file import open_files
from ihqsp.runtime.read.tiff_folder import read_folder


class Names(NamedTuple):
    """How the projections are named: ("a_", 1, 4) for a_0001.tif and so on."""

    prefix: str
    first: int
    digits: int


def read_scan(
    request: Request, candidates: list[Path], read: Callable[[Path, Request], ScanFile]
) -> ScanFile:
    """From one file, or from a folder's candidates, one for each scan.

    A folder remains a plain folder of TIFF files for a user who describes it as one.
    """
    folder, key = request.path, (request.key or "").lower()
    if not folder.is_dir():
        return read(folder, request)
    if request.role != "data":
        return read_folder(request)
    named = [path for path in candidates if key in (path.stem.lower(), path.name.lower())]
    named = named or [path for path in candidates if path.name.lower().startswith(key)]
    has_pictures = bool(files_in(folder, *TIFF_SUFFIXES))
    reason = "give that file, and no --layout or --key, to use it"
    if not has_pictures or (named and request.options.layout is None):
        can_be_plain = has_pictures and _is_whole(given_fields(request.options))
        try:
            if len(named) != 1:
                raise InputError(
                    f"{folder} holds these scans; give the file of one: "
                    f"{listing(path.name for path in candidates)}"
                )
            source = read(named[0], request)
            if can_be_plain and isinstance(source.array, Absent):
                raise InputError(source.array.problem)
        except InputError as error:
            if not can_be_plain:
                raise
            reason = str(error)
        else:
            request.notify(f"reading {named[0].name}")
            source.paths.append(named[0])
            source.takes_key = True
            return source
    request.notify(
        f"warning: the TIFF files are read without {listing(p.name for p in candidates)}: {reason}"
    )
    return read_folder(request)


def _is_whole(fields: dict[str, Any]) -> bool:
    return fields.get("beam") == "parallel" or "source_to_detector_mm" in fields


def fan_fields(settings: Settings, to_center: str, to_detector: str) -> dict[str, Any]:
    """The two distances, from the settings with these names."""
    near, far = settings.positive(to_center), settings.positive(to_detector)
    if far < near:
        raise settings.error(to_detector, f"no less than {settings.quote(to_center)}")
    return {"beam": "fan-flat", "source_to_center_mm": near, "source_to_detector_mm": far}


def open_projections(
    settings: Settings, folder: Path, names: Names, shape: tuple[int, int, int]
) -> ScanFile:
    """The counts [views, rows, cells] in a folder's numbered TIFF files."""
    prefix, first, digits = names
    views, pictures = shape[0], files_in(folder, *TIFF_SUFFIXES)
    source = ScanFile(
        Absent(shape, _none_found(settings, folder, prefix, views)),
        layout=PROJECTION_ORDER,
        is_cone_beam=True,
        is_counts=True,
    )
    # Users rename scans, and copying between systems spoils accented letters.
    stem = settings.path.stem
    others = [s.name.partition("#")[0] for s in series_of(pictures) if len(s) - views in (0, 1)]
    for name in (prefix, stem, f"{stem}_", *(others if len(others) == 1 else ())):
        if numbered := _numbered(pictures, name, digits):
            break
    else:
        return source
    if name != prefix:
        source.left_out.append(f"the name {prefix}#, since the projections are named {name}#")
    if 0 in numbered and views not in numbered:
        first = 0
    elif 0 not in numbered and views in numbered:
        first = 1
    numbers = range(first, first + views)
    if missing := [number for number in numbers if number not in numbered]:
        source.array = Absent(
            shape,
            f"{settings.path} states {views} projections, but {len(missing)} are missing from "
            f"{folder}, first number {missing[0]}; copy them too. To use only the files that are "
            "there, give the folder, and their angles and the distances with --scanner",
        )
        return source
    source.paths = [numbered[number] for number in numbers]
    source.array = open_files(source.paths)
    if math.prod(source.array.shape) != math.prod(shape) or source.array.shape[-1] != shape[-1]:
        raise InputError(
            f"{settings.path} states projections of {describe_shape(shape[1:])} pixels, but "
            f"{source.paths[0].name} has {describe_shape(source.array.shape[1:])}. If they were "
            "binned or cropped, give the folder, and their geometry with --scanner"
        )
    if len(numbered) > views + 1:
        raise InputError(
            f"{settings.path} states {views} projections, but {folder} holds {len(numbered)} "
            f"files named {name}#; is it the settings file of another scan?"
        )
    # One more frame is usual: the scanner returns to its first angle.
    if unused := sorted({*pictures} - {*numbered.values()}):
        source.left_out.append(f"the TIFF files {listing(series_of(unused))}")
    return source


def _none_found(settings: Settings, folder: Path, prefix: str, views: int) -> str:
    return (
        f"{settings.path} describes {views} projections, but {folder} has no TIFF file named "
        f"{prefix} and a number; keep the settings file and its projections in one folder"
    )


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


def name_sideways_axis(source: ScanFile, offset_cells: float) -> None:
    """An axis beside the central ray equals a shifted detector that is also slightly turned."""
    fields, half = source.scanner_fields, source.array.shape[-1] / 2
    pixels = abs(offset_cells) * (half * fields["cell_mm"] / fields["source_to_detector_mm"]) ** 2
    if pixels > 1:
        source.left_out.append(
            "the slight turn of the detector against an axis that stands beside the central "
            f"ray, which moves the outer cells by {pixels:.1f} pixels"
        )
