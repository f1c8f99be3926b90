"""NumPy's format: float32, [size, size] or [slices, size, size]. The record follows the values."""

import io
from pathlib import Path

from numpy.lib.format import write_array_header_1_0

from ihqsp.runtime.write.formats import Format
from ihqsp.runtime.write.images import Images


def header(shape: tuple[int, ...]) -> bytes:
    buffer = io.BytesIO()
    write_array_header_1_0(buffer, {"descr": "<f4", "fortran_order": False, "shape": shape})
    return buffer.getvalue()


def trailer(images: Images) -> bytes:
    """NumPy refuses a long header, and never reads past the last value."""
    return images.record_text.encode()


def write(path: Path, images: Images) -> None:
    with path.open("wb") as file:
        file.write(header(images.shape))
        for image in images:
            file.write(image.data)
        file.write(trailer(images))


FORMAT = Format("npy", (".npy",), write, has_spacing=False)
