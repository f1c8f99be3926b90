"""Opens what ihqsp has written, a slice at a time, in the order in which it was made."""

from collections.abc import Callable
from contextlib import ExitStack
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.runtime.read.raw_scan import select_slices
from ihqsp.runtime.read.scan_file import reading
from ihqsp.runtime.registry import require_library
from ihqsp.runtime.write.formats import format_by_suffix
from ihqsp.runtime.write.record import Record

_ANY_COUNT = 10**6


class Stored(NamedTuple):
    count: int  # type: ignore[assignment]
    read: Callable[[int], Floats]
    unit: str
    slice_mm: float | None


def open_stored(path: Path, record: Record, resources: ExitStack) -> Stored:
    files = sorted(path.glob("slice_*")) if path.is_dir() else []
    kind = format_by_suffix(files[0] if files else path)
    if not kind:
        raise InputError(
            f"{path} has no image's suffix. If it is a record, give the image itself; "
            "otherwise add its format's suffix, such as .tif or .dcm"
        )
    if kind.library:
        require_library(kind.library, path)
    options, scanner = record["options"], record["scanner"]
    with reading(path):
        numbers = select_slices(options.get("slices"), scanner.get("image_slices") or _ANY_COUNT)
        name, falls = kind.name.removesuffix("-folder"), numbers[-1] < numbers[0]
        if files:
            count, stack = len(files), None
        else:
            count = len(stack := _OPEN[name](path, resources))
    scale = record.get("scale") or {"slope": 1, "intercept": 0}

    def read(index: int) -> Floats:
        with reading(path), ExitStack() as own:
            if stack is None:
                image = _OPEN[name](files[index], own)[0]
            else:
                image = stack[count - 1 - index if name == "zarr" and not falls else index]
            image = np.array(image, np.float32)
        is_flipped = name == "nifti" or (name == "mrc" and not falls)
        return image[:: -1 if is_flipped else 1] * scale["slope"] + scale["intercept"]

    step = abs(numbers[1] - numbers[0]) if len(numbers) > 1 else 1
    slice_mm = options.get("slice_spacing") or step * scanner.get("slice_mm", 0) or None
    unit = "grey level" if name == "png" else "HU" if options.get("water") else "1/mm"
    return Stored(count, read, unit, slice_mm)


class _Each:
    """Slices that a function gives."""

    def __init__(self, count: int, read: Callable[[int], Any]) -> None:
        self._count, self._read = count, read

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Any:
        return self._read(index)


def _stacked(array: Any) -> Any:
    return (
        _Each(1, lambda _: array[...])
        if array.ndim == 2
        else _Each(array.shape[0], array.__getitem__)
    )


def _hdf5(path: Path, resources: ExitStack) -> Any:
    import h5py

    return _stacked(resources.enter_context(h5py.File(path, "r", locking=False))["image"])


def _tiff(path: Path, resources: ExitStack) -> Any:
    import tifffile

    pages = resources.enter_context(tifffile.TiffFile(path)).pages
    return _Each(len(pages), lambda index: pages[index].asarray())


def _nifti(path: Path, _: ExitStack) -> Any:
    import nibabel

    voxels = nibabel.load(path, keep_file_open=True).dataobj  # type: ignore[attr-defined]
    return _Each(voxels.shape[2], lambda index: voxels[..., index].T)


def _nrrd(path: Path, _: ExitStack) -> Any:
    with path.open("rb") as file:
        header = dict(line.partition(b": ")[::2] for line in takewhile(bytes.strip, file))
        shape = tuple(map(int, header[b"sizes"].split()))[::-1]
        return np.memmap(path, "<f4", "r", file.tell(), shape)


def _mrc(path: Path, resources: ExitStack) -> Any:
    import mrcfile

    return _stacked(resources.enter_context(mrcfile.mmap(path)).data)


def _zarr(path: Path, _: ExitStack) -> Any:
    import zarr

    return _stacked(zarr.open_array(path / "0", mode="r"))


def _dicom(path: Path, _: ExitStack) -> Any:
    import pydicom

    dataset = pydicom.dcmread(path)
    values = dataset.pixel_array * float(dataset.RescaleSlope)
    return [np.where(dataset.pixel_array == dataset.PixelPaddingValue, np.nan, values)]


def _png(path: Path, resources: ExitStack) -> Any:
    from PIL import Image

    return [np.asarray(resources.enter_context(Image.open(path)))]


_OPEN: dict[str, Callable[[Path, ExitStack], Any]] = {
    "npy": lambda path, _: _stacked(np.load(path, "r")),
    **{one.__name__[1:]: one for one in (_hdf5, _tiff, _nifti, _nrrd, _mrc, _zarr, _dicom, _png)},
}
