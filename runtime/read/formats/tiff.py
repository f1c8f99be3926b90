"""TIFF: one picture, or a stack of pages. `picture_folder` reads a folder."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.arrays import Array, Index, LazyArray, Stacked, arranged, flipped
from ihqsp.runtime.read.binary import BinaryArray, check_complete
from ihqsp.runtime.read.scan_file import (
    Damaged,
    Request,
    ScanFile,
    check_fits_memory,
    check_numeric,
    describe_shape,
    reading,
)

_ORIENTATION_TAG = 274
# Whether each Orientation swaps rows and cells, and which axes then run backwards.
_ORIENTATIONS = {
    2: (False, [1]),
    3: (False, [0, 1]),
    4: (False, [0]),
    5: (True, []),
    6: (True, [1]),
    7: (True, [0, 1]),
    8: (True, [0]),
}


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))


def read(request: Request) -> ScanFile:
    return ScanFile(open_tiff(request.path))


def open_tiff(path: Path) -> Array:
    import tifffile

    with reading(path), _errors_raised(), tifffile.TiffFile(path) as tiff:
        size = path.stat().st_size
        by_offset: dict[int, Any] = {}
        for page in tiff.pages:
            if page.offset in by_offset:
                raise Damaged("its pages run in a circle")
            by_offset[page.offset] = page.aspage()
        pages = [*by_offset.values()]
        pages = [page for page in pages if not page.is_reduced] or pages
        if not (pages and all(map(_is_sound, pages))):
            raise Damaged("it has no page, or one with impossible tags")
        first = pages[0]
        dtype = np.dtype(first.dtype).newbyteorder("<" if tiff.byteorder == "<" else ">")
        check_numeric(dtype, path)
        if first.axes.endswith("S"):
            raise InputError(f"{path} is a colour picture; export the measured values as greyscale")
        if len(shapes := {_upright_shape(page) for page in pages}) > 1:
            listing = ", ".join(sorted(map(describe_shape, shapes)))
            raise InputError(f"the pages of {path} differ in size ({listing}); save one series")
        # ImageJ describes only the first page of a large stack, and the others follow it.
        count = (tiff.imagej_metadata or {}).get("images", 1)
        if tiff.is_shaped and len(pages) == 1 and tiff.series:
            count = tiff.series[0].size // first.size
        if not isinstance(count, int):
            raise Damaged(f"it claims {count!r} pages")
        if len(pages) == 1 and count > 1 and first.is_final:
            shape, offset = (count, *first.shape), first.dataoffsets[0]
            check_complete(path, shape, dtype.itemsize, size - offset)
            return _upright(BinaryArray(path, shape, dtype, offset), first)
        if count > len(pages):
            raise Damaged(f"it has {len(pages)} of its {count} pages")
        frames = [_open_page(path, page, size, tiff.byteorder) for page in pages]
    return frames[0] if len(frames) == 1 else Stacked(frames)


def _is_sound(page: Any) -> bool:
    """tifffile passes on whatever a damaged tag holds."""
    lists = page.shape, page.dataoffsets, page.databytecounts
    are_whole = all(isinstance(n, int | np.integer) and n >= 0 for one in lists for n in one)
    return are_whole and all(lists) and all(page.shape) and len(lists[1]) == len(lists[2])


def _orientation(page: Any) -> tuple[bool, list[int]]:
    return _ORIENTATIONS.get(page.tags.valueof(_ORIENTATION_TAG), (False, []))


def _upright_shape(page: Any) -> tuple[int, ...]:
    return (*page.shape[:-2], *page.shape[-2:][:: -1 if _orientation(page)[0] else 1])


def _upright(stored: Array, page: Any) -> Array:
    """With row 0 at the top and cell 0 at the left, as the page is meant to be shown."""
    (is_swapped, backwards), row = _orientation(page), len(stored.shape) - 2
    array = arranged(stored, [*range(row), row + 1, row]) if is_swapped else stored
    for axis in backwards:
        array = flipped(array, row + axis)
    return array


def _open_page(path: Path, page: Any, size: int, byte_order: Any) -> Array:
    dtype = np.dtype(page.dtype).newbyteorder(byte_order)
    if page.is_final:
        check_complete(path, page.shape, dtype.itemsize, size - page.dataoffsets[0])
        return _upright(BinaryArray(path, page.shape, dtype, page.dataoffsets[0]), page)
    if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > size:
        raise Damaged("a page runs past the end of the file")
    if len(page.dataoffsets) < math.prod(page.chunked):
        raise Damaged(f"a page claims the shape {describe_shape(page.shape)} but lacks its data")
    check_fits_memory(page.shape, dtype.itemsize, path)
    return _compressed_page(path, page)


def _compressed_page(path: Path, page: Any) -> Array:
    import tifffile

    offset, number, shape, dtype = page.offset, page.index, page.shape, np.dtype(page.dtype)
    needs_pillow = False
    try:
        tifffile.TIFF.DECOMPRESSORS[page.compression]
        tifffile.TIFF.UNPREDICTORS[page.predictor]
    except KeyError:
        # Pillow decodes LZW, but is exact only for these types.
        kinds = ("u1", "u2", "f4") if page.parent.byteorder == "<" else ("u1", "u2")
        if page.compression != tifffile.COMPRESSION.LZW or dtype.str[1:] not in kinds:
            raise InputError(f"{path} needs a decompressor: pip install imagecodecs") from None
        needs_pillow, shape = True, _upright_shape(page)  # it turns the page itself
    # WhiteIsZero says only how to show the values, but Pillow inverts those of 8 bits.
    is_inverted = needs_pillow and page.photometric == 0 and dtype.itemsize == 1

    @reading(path)
    def read(index: Index) -> NDArray[Any]:
        if needs_pillow:
            from PIL import Image

            with Image.open(path) as picture:
                picture.seek(number)
                picture.load()
                values = ~np.asarray(picture) if is_inverted else np.asarray(picture)
        else:
            with tifffile.TiffFile(path) as tiff:
                tiff.filehandle.seek(offset)  # going by number would walk all earlier pages
                values = tifffile.TiffPage(tiff, index=number).asarray(maxworkers=1)
        if values.shape != shape:
            raise Damaged("a page has another size than it states")
        return values[index].astype(dtype)  # a copy, so that the page is freed

    array = LazyArray(read, shape, dtype, shape)
    return array if needs_pillow else _upright(array, page)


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
        raise Damaged("some of its pages are missing")
