"""An image to be scanned in simulation, read from a file."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import MAX_IMAGE_SIZE
from ihqsp.runtime.simulate.phantoms import PHANTOMS, WATER_PER_MM

CHOICES = f"Give a .npy, TIFF or PNG file, or one of {', '.join(PHANTOMS)}."


def read_image(path: Path) -> NDArray[np.float32]:
    """Return finite float32, [size, size] or [slices, size, size]."""
    readers = {".npy": _read_npy, ".tif": _read_tiff, ".tiff": _read_tiff, ".png": _read_png}
    if path.suffix.lower() not in readers:
        raise InputError(f"cannot scan {path}. {CHOICES}")
    try:
        stored = readers[path.suffix.lower()](path)
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"cannot read {path} as an image: {error}. {CHOICES}") from error
    if stored.dtype.kind not in "biuf":
        raise InputError(f"{path} holds {stored.dtype}. An image holds real numbers.")
    with np.errstate(over="ignore"):
        image = np.array(stored, np.float32, order="C")
    if not np.isfinite(image).all():
        raise InputError(f"{path} holds NaN or infinite values. Replace them, with 0 for air.")
    if image.mean() < 0:
        raise InputError(
            f"{path} is mostly negative, as Hounsfield units are. Convert it to attenuation "
            f"per mm first: {WATER_PER_MM} * (1 + HU / 1000)."
        )
    return image


def _check_shape(path: Path, shape: tuple[int, ...]) -> None:
    if len(shape) not in (2, 3) or 0 in shape or not shape[-1] == shape[-2] <= MAX_IMAGE_SIZE:
        raise InputError(
            f"{path} has the shape {shape}. Give [size, size] or [slices, size, size], with a "
            f"size of at most {MAX_IMAGE_SIZE}; pad the image with zeros to make it square."
        )


def _read_npy(path: Path) -> NDArray[np.generic]:
    stored = np.lib.format.open_memmap(path, mode="r")
    _check_shape(path, stored.shape)
    return stored


def _read_tiff(path: Path) -> NDArray[np.generic]:
    import tifffile

    with tifffile.TiffFile(path) as file:
        _check_shape(path, file.series[0].shape)
        return file.asarray()


def _read_png(path: Path) -> NDArray[np.generic]:
    from PIL import Image

    with Image.open(path) as picture:
        _check_shape(path, picture.size[::-1])
        is_16_bit = picture.mode in ("I;16", "I")  # older Pillow says I
        grey = np.asarray(picture, np.uint16) if is_16_bit else np.asarray(picture.convert("L"))
    return grey * np.float32(2 * WATER_PER_MM / np.iinfo(grey.dtype).max)
