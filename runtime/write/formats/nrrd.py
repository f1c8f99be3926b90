"""NRRD, placed in space exactly as the DICOM series is.

Its header is a few lines of text. pynrrd would need the whole volume in memory.
"""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ihqsp.runtime.write.formats import Format
from ihqsp.runtime.write.images import Images


def write(path: Path, images: Images) -> None:
    lines = [
        "NRRD0004",
        "type: float",
        "dimension: 3",
        f"sizes: {images.columns} {images.rows} {len(images)}",
        "kinds: domain domain domain",
        "space: left-posterior-superior",
        'space units: "mm" "mm" "mm"',
        f"space directions: {' '.join(map(_vector, np.diag(images.steps_mm)))}",
        f"space origin: {_vector(images.corner_mm())}",
        f"sample units: {images.unit}",
        "endian: little",
        "encoding: raw",
    ]
    if images.record:  # as a comment, in which no backslash needs escaping
        lines.append(f"# {images.record_text}")
    with path.open("wb") as file:
        file.write("\n".join([*lines, "", ""]).encode())
        for image in images:
            file.write(image.data)


def _vector(values: Iterable[float]) -> str:
    return f"({','.join(repr(float(value)) for value in values)})"


FORMAT = Format("nrrd", (".nrrd",), write)
