"""Frames [views, rows, cells] in the formats of other programs."""

import mrcfile
import numpy as np
import pydicom
import SimpleITK as sitk
from pydicom.uid import ExplicitVRLittleEndian, XRayAngiographicImageStorage, generate_uid


def write_pictures(folder, frames, suffix, names=None):
    """With ITK, which does not read them here."""
    folder.mkdir(exist_ok=True)
    for name, frame in zip(names or map("p_{:03}".format, range(9999)), frames, strict=False):
        picture = sitk.GetImageFromArray(frame, isVector=frame.ndim == 3)
        sitk.WriteImage(picture, folder / f"{name}{suffix}")
    return folder


def write_dicom(path, frames, **elements):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID, dataset.SeriesInstanceUID = XRayAngiographicImageStorage, "1.2.3"
    dataset.SOPInstanceUID = generate_uid()
    dataset.set_pixel_data(np.asarray(frames, "u2"), "MONOCHROME2", 16)
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.update(elements)
    dataset.save_as(path, enforce_file_format=True)
    return path


def write_dicom_series(folder, frames, each, **elements):
    """`each` has a list for each element. The names are not in the order of the views."""
    folder.mkdir(exist_ok=True)
    for view, frame in enumerate(frames):
        own = {name: f"{values[view]:.4f}" for name, values in each.items()}
        path = folder / f"IM{view * 7 % len(frames)}"
        write_dicom(path, frame, InstanceNumber=view + 1, **own, **elements)
    return folder


def write_mrc(path, frames, angstroms=0, extended=None, kind=b"", counts=(0, 0), label=None):
    with mrcfile.new(path, np.ascontiguousarray(frames), overwrite=True) as file:
        file.voxel_size = angstroms
        if label:
            file.add_label(label)
        if extended is not None:
            file.set_extended_header(extended)
            file.header.exttyp = kind
    with path.open("r+b") as file:
        file.seek(128)
        file.write(np.array(counts, "<i2").tobytes())
    return path
