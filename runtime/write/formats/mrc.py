"""MRC2014. It has no directions, so the rows are stored in the order that keeps the hand."""

from pathlib import Path

import numpy as np

from ihqsp.engine.native import VERSION
from ihqsp.runtime.write.formats import Format
from ihqsp.runtime.write.images import Images

_ANGSTROMS_PER_MM = 1e7
_LINE_BYTES = 80
_FLOAT_MODE = 2


def write(path: Path, images: Images) -> None:
    import mrcfile

    # The library writes only the headers: its memory map would crash the process on a full disk.
    with mrcfile.new(path) as file:
        if text := images.record_text.encode():
            lines = text + b" " * (-len(text) % _LINE_BYTES)
            file.set_extended_header(np.frombuffer(lines, "V1"))
            file.header.exttyp = b"MRCO"  # lines of text
        header = file.header
        header.mode = _FLOAT_MODE
        header.nx = header.mx = images.columns
        header.ny = header.my = images.rows
        header.nz = header.mz = len(images)
        sizes_mm = images.pixel_mm, images.pixel_mm, images.slice_spacing_mm
        file.voxel_size = tuple(_ANGSTROMS_PER_MM * size for size in sizes_mm)
        sense = 1 if images.step_mm > 0 else -1
        x_mm, y_mm, _ = images.corner_mm()
        y_mm = -y_mm - (images.rows - 1) * images.pixel_mm if sense > 0 else y_mm
        corner_mm = x_mm, y_mm, sense * images.height_mm(0)
        header.origin = tuple(_ANGSTROMS_PER_MM * place for place in corner_mm)
        header.dmin, header.dmax = images.value_range()
        header.dmean, header.rms = _mean_and_deviation(images)
        header.label[0] = f"ihqsp {VERSION}: CT, {images.unit}"  # in place of one with the time
    with path.open("ab") as file:
        for image in images:
            file.write(image[::-sense].tobytes())


def _mean_and_deviation(images: Images) -> tuple[float, float]:
    sums = np.zeros(3)
    for image in images:
        known = image[np.isfinite(image)].astype(np.float64)
        sums += np.array([known.size, known.sum(), known @ known])
    _, mean, square = sums / max(sums[0], 1)
    return mean, max(square - mean**2, 0) ** 0.5


FORMAT = Format("mrc", (".mrc",), write, library="mrcfile")
