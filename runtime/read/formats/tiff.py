"""TIFF: one picture, a stack of pages, or a list of files. `tiff_folder` reads a folder."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.arrays import Array, FileSeries, Index, LazyArray, Stacked, squeezed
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


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))


def read(request: Request) -> ScanFile:
    return ScanFile(open_tiff(request.path))


def open_tiffs(paths: list[Path]) -> Array:
    @cache
    def open_frame(number: int) -> Array:
        frame = squeezed(open_tiff(paths[number]))
        if number and frame.shape != open_frame(0).shape:
            raise InputError(
                f"{paths[number]} is {describe_shape(frame.shape)}, but {paths[0].name} is "
                f"{describe_shape(open_frame(0).shape)}; every file must have the same size"
            )
        return frame

    return open_frame(0) if len(paths) == 1 else FileSeries(open_frame, len(paths))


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
        if len(shapes := {page.shape for page in pages}) > 1:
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
            return BinaryArray(path, shape, dtype, offset)
        if count > len(pages):
            raise Damaged(f"it has {len(pages)} of its {count} pages")
        frames = [_open_page(path, page, size, tiff.byteorder) for page in pages]
    return frames[0] if len(frames) == 1 else Stacked(frames)


def _is_sound(page: Any) -> bool:
    """tifffile passes on whatever a damaged tag holds."""
    lists = page.shape, page.dataoffsets, page.databytecounts
    are_whole = all(isinstance(n, int | np.integer) and n >= 0 for one in lists for n in one)
    return are_whole and all(lists) and all(page.shape) and len(lists[1]) == len(lists[2])


def _open_page(path: Path, page: Any, size: int, byte_order: Any) -> Array:
    dtype = np.dtype(page.dtype).newbyteorder(byte_order)
    if page.is_final:
        check_complete(path, page.shape, dtype.itemsize, size - page.dataoffsets[0])
        return BinaryArray(path, page.shape, dtype, page.dataoffsets[0])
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
        needs_pillow = True

    @reading(path)
    def read(index: Index) -> NDArray[Any]:
        if needs_pillow:
            from PIL import Image

            with Image.open(path) as picture:
                picture.seek(number)
                picture.load()
                values = np.asarray(picture)
        else:
            with tifffile.TiffFile(path) as tiff:
                tiff.filehandle.seek(offset)  # going by number would walk all earlier pages
                values = tifffile.TiffPage(tiff, index=number).asarray(maxworkers=1)
        if values.shape != shape:
            raise Damaged("a page has another size than it states")
        return values[index].astype(dtype)  # a copy, so that the page is freed

    return LazyArray(read, shape, dtype, shape)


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
