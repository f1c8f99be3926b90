"""TIFF: one picture, a stack of pages, or a folder of files in natural order."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.arrays import Stacked, squeezed
from ihqsp.runtime.read.binary import BinaryArray, check_complete
from ihqsp.runtime.read.source import (
    Array,
    Index,
    Request,
    Source,
    check_fits_memory,
    check_numeric,
    describe_shape,
    reading,
)

# Words in a file's name, between anything that is not a letter.
_ROLE_WORDS = {
    "flats": r"(flat|white|bright)s?(fields?)?|openbeam|ob|ff|io|refs?",
    "darks": r"darks?(fields?)?|df|di",
}
_NUMBER = re.compile(r"\d+(?:\.\d+)?")


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))


def read(request: Request) -> Source:
    return Source(_open_file(request.path))


def read_folder(request: Request) -> Source:
    series: dict[str, list[Path]] = {}
    for path in sorted(request.path.iterdir(), key=_natural_order):
        if path.suffix.lower() in (".tif", ".tiff") and not path.name.startswith("."):
            series.setdefault(_NUMBER.sub("#", path.stem.lower()), []).append(path)
    if not series:
        raise InputError(f"{request.path} is a folder with no .tif or .tiff file in it")
    name = _choose_series(series, request)
    series[name] = _in_decimal_order(series[name])
    _check_numbering(series[name], request)
    source = Source(_open_files(series[name]), paths=list(series[name]), takes_key=True)
    if request.role == "data":
        for role in _ROLE_WORDS:
            others = [n for n in series if n != name and _role_of(n, name) == role]
            if paths := [path for other in others for path in series[other]]:
                setattr(source, role, _open_files(paths))
                source.paths += paths
    return source


def _natural_order(path: Path) -> list[str | int]:
    parts = re.split(r"(\d+)", path.stem.lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def _in_decimal_order(paths: list[Path]) -> list[Path]:
    """Files named by angle: 0.25 comes before 0.5, which natural order would put first.

    If only the digits after the point change, or 1.1 and 1.10 both occur, those digits count
    frames, and the order is kept.
    """
    values = {path: tuple(map(Decimal, _NUMBER.findall(path.stem))) for path in paths}
    whole_parts = {tuple(map(int, numbers)) for numbers in values.values()}
    if len(whole_parts) == 1 or len(set(values.values())) < len(paths):
        return paths
    return sorted(paths, key=values.__getitem__)


def _role_of(name: str, sample_name: str = "") -> str:
    """Words that the sample's own files share, as in dark_chocolate_#, say nothing."""
    words = set(re.findall("[a-z]+", name)) - set(re.findall("[a-z]+", sample_name))
    for role, pattern in _ROLE_WORDS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return role
    return "data"


def _choose_series(series: dict[str, list[Path]], request: Request) -> str:
    if request.key is not None:
        key = request.key.lower()
        names = [key] if key in series else [name for name in series if name.startswith(key)]
    else:
        names = [name for name in series if _role_of(name) == request.role] or list(series)
    if len(names) != 1:
        listing = ", ".join(f"{name} ({len(series[name])} files)" for name in list(series)[:20])
        raise InputError(
            f"{request.path} holds these series of TIFF files; choose one with --key, or move "
            f"the others away: {listing}"
        )
    return names[0]


def _check_numbering(paths: list[Path], request: Request) -> None:
    """One missing projection would put every later one at the wrong angle."""
    numbers = [[part for part in _natural_order(path) if isinstance(part, int)] for path in paths]
    if len({len(row) for row in numbers}) > 1:
        return
    counters = [column for column in zip(*numbers, strict=True) if len(set(column)) > 1]
    if len(counters) == 1 and len(paths) > 2:
        steps = np.diff(counters[0])
        if (gaps := np.flatnonzero(steps != np.median(steps))).size:
            request.notify(
                f"warning: the numbering jumps from {paths[gaps[0]].name} to "
                f"{paths[gaps[0] + 1].name}. If views are missing, list the others in angles_deg"
            )


def _open_files(paths: list[Path]) -> Array:
    frames = [squeezed(_open_file(path)) for path in paths]
    for path, frame in zip(paths, frames, strict=True):
        if frame.shape != frames[0].shape:
            raise InputError(
                f"{path} is {describe_shape(frame.shape)}, but {paths[0].name} is "
                f"{describe_shape(frames[0].shape)}; every file must have the same size"
            )
    return frames[0] if len(frames) == 1 else Stacked(frames)


def _open_file(path: Path) -> Array:
    import tifffile

    size = path.stat().st_size
    with reading(path), _errors_raised(), tifffile.TiffFile(path) as tiff:
        pages: list[Any] = [page.aspage() for page in tiff.pages]
        pages = [page for page in pages if not page.is_reduced] or pages
        first = pages[0]
        dtype = np.dtype(first.dtype).newbyteorder("<" if tiff.byteorder == "<" else ">")
        check_numeric(dtype, path)
        if first.axes.endswith("S"):
            raise InputError(f"{path} is a colour picture; export the measured values as greyscale")
        if len(shapes := {page.shape for page in pages}) > 1:
            listing = ", ".join(sorted(map(describe_shape, shapes)))
            raise InputError(f"the pages of {path} differ in size ({listing}); save one series")
        # ImageJ describes only the first page of a large stack, and the others follow it.
        count = (tiff.imagej_metadata or {}).get("images", 1)
        if tiff.is_shaped and len(pages) == 1:
            count = tiff.series[0].size // first.size
        if len(pages) == 1 and count > 1 and first.is_final:
            shape, offset = (count, *first.shape), first.dataoffsets[0]
            check_complete(path, shape, dtype.itemsize, size - offset)
            return BinaryArray(path, shape, dtype, offset)
        if count > len(pages):
            raise EOFError(f"it has {len(pages)} of its {count} pages")
        frames = [_open_page(path, page, size, tiff.byteorder) for page in pages]
    return frames[0] if len(frames) == 1 else Stacked(frames)


def _open_page(path: Path, page: Any, size: int, byte_order: Any) -> Array:
    dtype = np.dtype(page.dtype).newbyteorder(byte_order)
    if page.is_final:
        check_complete(path, page.shape, dtype.itemsize, size - page.dataoffsets[0])
        return BinaryArray(path, page.shape, dtype, page.dataoffsets[0])
    if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > size:
        raise EOFError("a page runs past the end of the file")
    if len(page.dataoffsets) < math.prod(page.chunked):
        raise EOFError(f"a page claims the shape {describe_shape(page.shape)} but lacks its data")
    check_fits_memory(page.shape, dtype.itemsize, path)
    return _CompressedPage(path, page)


class _CompressedPage:
    def __init__(self, path: Path, page: Any) -> None:
        import tifffile

        self._path, self._offset, self._number = path, page.offset, page.index
        self.shape = self.chunks = page.shape
        self.dtype = np.dtype(page.dtype)
        try:
            tifffile.TIFF.DECOMPRESSORS[page.compression]
            tifffile.TIFF.UNPREDICTORS[page.predictor]
            self._needs_pillow = False
        except KeyError:
            # Pillow decodes LZW, but is exact only for these types.
            kinds = ("u1", "u2", "f4") if page.parent.byteorder == "<" else ("u1", "u2")
            if page.compression != tifffile.COMPRESSION.LZW or self.dtype.str[1:] not in kinds:
                raise InputError(f"{path} needs a decompressor: pip install imagecodecs") from None
            self._needs_pillow = True

    def __getitem__(self, index: Index) -> NDArray[Any]:
        with reading(self._path):
            return self._decode()[index].astype(self.dtype)  # a copy, so that the page is freed

    def _decode(self) -> NDArray[Any]:
        import tifffile

        if self._needs_pillow:
            from PIL import Image

            with Image.open(self._path) as picture:
                picture.seek(self._number)
                return np.asarray(picture)
        with tifffile.TiffFile(self._path) as tiff:
            tiff.filehandle.seek(self._offset)  # going by number would walk all earlier pages
            return tifffile.TiffPage(tiff, index=self._number).asarray(maxworkers=1)


@contextmanager
def _errors_raised() -> Iterator[None]:
    """On a broken chain of pages tifffile only logs, and carries on with those it found."""
    import logging

    problems: list[str] = []

    def record(entry: Any) -> bool:
        if re.search(r"page offset|offset to (first )?page|corrupted", entry.getMessage()):
            problems.append(entry.getMessage())
        return False  # the rest concern tags that we do not read

    logger = logging.getLogger("tifffile")
    logger.addFilter(record)
    try:
        yield
    finally:
        logger.removeFilter(record)
    if problems:
        raise EOFError("some of its pages are missing")
