"""NIfTI-1, placed in space exactly as the DICOM series is."""

from pathlib import Path

import numpy as np

from ihqsp.runtime.write.formats import Format
from ihqsp.runtime.write.images import Images

MAX_NIFTI1_LENGTH = 32767


def write(path: Path, images: Images) -> None:
    import gzip

    import nibabel

    # NIfTI's x and y point against DICOM's, and the rows are stored from the last.
    affine = np.diag([-images.pixel_mm, images.pixel_mm, images.steps_mm[2], 1])
    left, posterior, superior = images.corner_mm()
    affine[:3, 3] = -left, -posterior - (images.rows - 1) * images.pixel_mm, superior
    kind = nibabel.Nifti1Header if len(images) <= MAX_NIFTI1_LENGTH else nibabel.Nifti2Header
    header = kind(endianness="<")
    header.set_data_shape((images.columns, images.rows, len(images)))
    header.set_data_dtype(np.float32)
    header.set_qform(affine, code="scanner")
    header.set_sform(affine, code="scanner")
    header.set_xyzt_units("mm")
    header["descrip"] = f"CT, {images.unit}"
    if text := images.record_text:
        header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", text.encode()))
    with path.open("wb") as plain:
        compressed = path.suffix.lower() == ".gz"
        # With no name or time in it, the same images give the same bytes.
        with gzip.GzipFile("", "wb", 1, plain, mtime=0) if compressed else plain as file:
            header.write_to(file)
            for image in images:
                file.write(image[::-1].tobytes())  # the second index runs up


FORMAT = Format("nifti", (".nii", ".nii.gz"), write)
