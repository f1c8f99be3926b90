"""PNG, JPEG and BMP, grey or colour. `picture_folder` reads a folder of them."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.runtime.messages import Notify, note, warning
from ihqsp.runtime.read.arrays import Array, Index, LazyArray
from ihqsp.runtime.read.folders import head_of
from ihqsp.runtime.read.scan_file import Damaged, Request, ScanFile, check_could_unpack, reading

MAY_BE_RAW = True
_SIGNATURE = re.compile(rb"\x89PNG|\xff\xd8\xff[\xc0-\xfe]|(?s:BM.{4})\0{4}")
_GREYS = {"L": "u1", "LA": "u1", "I": "u2", "I;16": "u2"}  # older Pillow says I for 16 bits
_ORIENTATION_TAG, _SWAPPED = 274, (5, 6, 7, 8)


def recognises(path: Path, head: bytes) -> bool:
    return bool(_SIGNATURE.match(head))


def read(request: Request) -> ScanFile:
    name_losses(request.path, request.notify)
    return ScanFile(open_picture(request.path))


def open_picture(path: Path) -> Array:
    with _opened(path) as picture:
        # A PNG would be decoded to look for a late tag, so only an early one counts.
        turn = picture.getexif().get(_ORIENTATION_TAG) if "exif" in picture.info else None
        shape = picture.size if turn in _SWAPPED else picture.size[::-1]
        dtype = np.dtype(_GREYS.get(picture.mode, "f4"))

    def read(index: Index) -> NDArray[Any]:
        from PIL import ImageOps

        with _opened(path) as picture:
            picture = ImageOps.exif_transpose(picture) if turn else picture
            if picture.mode not in _GREYS:
                picture = picture.convert("RGB").convert("F")
            values = np.asarray(picture.getchannel("L") if picture.mode == "LA" else picture)
        return values[index].astype(dtype)  # a copy, so that the picture is freed

    return LazyArray(read, shape, dtype, shape)


def name_losses(path: Path, notify: Notify) -> None:
    """Say how a picture's values may differ from what the detector measured."""
    with reading(path):
        if not recognises(path, head_of(path)):
            return
    with _opened(path) as picture:
        if picture.mode not in _GREYS:
            text = f"{path.name} is in colour, so its brightness is read, from 8 bits of each"
            notify(note("colour-to-grey", text))
        if picture.format != "PNG" and picture.format != "BMP":
            text = (
                "JPEG loses detail, and a camera's JPEG is not in proportion to the light, so "
                "the image's values are only relative. Prefer the detector's raw frames"
            )
            notify(warning("lossy-frames", text))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from PIL import Image

    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of large pictures, which are checked here
        try:
            picture = Image.open(path, formats=("PNG", "JPEG", "BMP"))
        except Image.UnidentifiedImageError:
            raise Damaged("it has no whole header of a PNG, JPEG or BMP") from None
        with picture:
            check_could_unpack(picture.size[::-1], path.stat().st_size)
            yield picture
