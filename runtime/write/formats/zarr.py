"""OME-Zarr 0.5 with a pyramid, written a few slices at a time.

It has no directions, so the slices are stored in the order that puts them in DICOM's world.
"""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.runtime.write.formats import Format
from ihqsp.runtime.write.images import Images

_CHUNK_PIXELS = 256  # along a side; the coarsest level is no wider
_BLOCK_BYTES, _MOST_BLOCK_SLICES = 32 << 20, 8


class _Level:
    """Gathers slices, in rising or falling order, into blocks. It hands each on at half size."""

    def __init__(
        self, group: Any, shape: NDArray[np.int_], voxel_mm: NDArray[np.float64], number: int = 0
    ) -> None:
        count, *sides = shape.tolist()
        size = max(sides)
        pairs = min(max(_BLOCK_BYTES // (8 * size**2), 1), _MOST_BLOCK_SLICES // 2)
        self._depth = min(2 * pairs, count)
        self._array = group.create_array(
            str(number),
            shape=(count, *sides),
            chunks=(self._depth, *(min(side, _CHUNK_PIXELS) for side in sides)),
            dtype="float32",
            dimension_names=("z", "y", "x"),
        )
        self._waiting: dict[int, NDArray[np.float32]] = {}
        self.voxel_mm, self.coarser = voxel_mm, None
        if size > _CHUNK_PIXELS or (number == 0 and size > 1):
            # Thick slices are joined only once the pixels have grown to their size.
            self._factors = np.array([1 + (count > 1 and voxel_mm[0] < 2 * voxel_mm[1]), 2, 2])
            halved = -(-shape // self._factors), voxel_mm * self._factors
            self.coarser = _Level(group, *halved, number + 1)

    def add(self, index: int, image: NDArray[np.float32]) -> None:
        self._waiting[index] = image
        start = index - index % self._depth
        stop = min(start + self._depth, self._array.shape[0])
        if len(self._waiting) < stop - start:
            return
        self._array[start:stop] = block = np.stack(
            [self._waiting.pop(k) for k in range(start, stop)]
        )
        if self.coarser:
            step = int(self._factors[0])
            for first in range(0, len(block), step):
                self.coarser.add((start + first) // step, _halved(block[first : first + step]))


def write(path: Path, images: Images) -> None:
    import zarr

    group = zarr.create_group(path, zarr_format=3)
    voxel_mm = np.abs(images.steps_mm[::-1])
    finest = _Level(group, np.array(images.slices.shape), voxel_mm)
    places = range(len(images))[:: 1 if images.steps_mm[2] > 0 else -1]
    for place, image in zip(places, images, strict=True):
        finest.add(place, image)

    corner_mm = np.array(images.corner_mm(places[0])[::-1])
    datasets: list[dict[str, Any]] = []
    level: _Level | None = finest
    while level:
        middle_mm = corner_mm + (level.voxel_mm - voxel_mm) / 2  # of its first voxel
        steps = {"scale": level.voxel_mm.tolist(), "translation": middle_mm.tolist()}
        transformations = [{"type": kind, kind: values} for kind, values in steps.items()]
        datasets.append({"path": str(len(datasets)), "coordinateTransformations": transformations})
        level = level.coarser
    pyramid = {
        "name": f"CT, {images.unit}",
        "type": "mean",
        "axes": [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"],
        "datasets": datasets,
    }
    record = {"ihqsp": images.stored_record} if images.record else {}
    group.update_attributes({"ome": {"version": "0.5", "multiscales": [pyramid]}, **record})


def _halved(slices: NDArray[np.float32]) -> NDArray[np.float32]:
    """Their mean over 2 x 2 pixels. An odd size gets its last row and column again."""
    image = np.pad(slices.mean(0), [(0, side % 2) for side in slices.shape[1:]], "edge")
    return np.asarray(image.reshape(len(image) // 2, 2, -1, 2).mean((1, 3)))


def _is_part(path: Path) -> bool:
    """Not the labels or tables that another program may have added."""
    return path.name == "zarr.json" or (path.name.isdecimal() and (path / "zarr.json").is_file())


FORMAT = Format("zarr", (".zarr",), write, library="zarr", is_part=_is_part)
