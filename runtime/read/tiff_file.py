"""The pages of a TIFF file, or a list of files, as an array that is read on demand."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.arrays import Stacked, squeezed
from ihqsp.runtime.read.binary import BinaryArray, check_complete
from ihqsp.runtime.read.scan_file import (
    Array,
    Index,
    check_fits_memory,
    check_numeric,
    describe_shape,
    reading,
)


def open_files(paths: list[Path]) -> Array:
    frames = [squeezed(open_file(path)) for path in paths]
    for path, frame in zip(paths, frames, strict=True):
        if frame.shape != frames[0].shape:
            raise InputError(
                f"{path} is {describe_shape(frame.shape)}, but {paths[0].name} is "
                f"{describe_shape(frames[0].shape)}; every file must have the same size"
            )
    return frames[0] if len(frames) == 1 else Stacked(frames)


def open_file(path: Path) -> Array:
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
