"""Reads CT slices in Hounsfield units from DICOM, NIfTI and .npz files, by patient."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError

Slice = NDArray[np.int16]
Patients = dict[str, list[Slice]]
AIR_HU = -1024
_Volume = tuple[str, NDArray[np.number]]  # the patient, and one slice or several


def _read_npz(path: Path) -> _Volume:
    with np.load(path, allow_pickle=False) as stored:
        if "hu" not in stored:
            raise ValueError(f"it needs an array named hu, and has {', '.join(stored) or 'none'}")
        return str(path.resolve()), stored["hu"]


def _read_nifti(path: Path) -> _Volume:
    import nibabel

    volume = nibabel.as_closest_canonical(nibabel.load(path))
    values = np.asarray(volume.dataobj)
    # Canonical x runs to the patient's right and y forwards; DICOM's run the other way.
    return str(path.resolve()), np.flip(values.T, (-2, -1))


def _read_dicom(path: Path) -> _Volume | None:
    import pydicom
    from pydicom.pixels import apply_modality_lut

    dataset = pydicom.dcmread(path)
    is_slice = dataset.get("Modality") == "CT" and "PixelData" in dataset
    if not is_slice or "LOCALIZER" in dataset.get("ImageType", ()):
        return None
    patient = str(
        dataset.get("PatientID") or dataset.get("StudyInstanceUID") or path.resolve().parent
    )
    return patient, apply_modality_lut(dataset.pixel_array, dataset)


def _read(path: Path) -> _Volume | None:
    name = path.name.lower()
    if name.endswith(".npz"):
        return _read_npz(path)
    if name.endswith((".nii", ".nii.gz")):
        return _read_nifti(path)
    with path.open("rb") as file:
        is_dicom = file.read(132)[128:] == b"DICM"
    return _read_dicom(path) if is_dicom or name.endswith(".dcm") else None


def _square_slices(volume: NDArray[np.number]) -> Iterator[Slice]:
    if volume.ndim not in (2, 3) or not np.isfinite(volume).all():
        raise ValueError(f"it must hold finite slices, and has the shape {volume.shape}")
    if volume.min() > -300:
        raise ValueError(f"its least value is {volume.min():g}, and air must be near -1000 HU")
    rows, columns = volume.shape[-2:]
    spare = [
        (extra // 2, extra - extra // 2)
        for extra in (max(columns - rows, 0), max(rows - columns, 0))
    ]
    for values in volume.reshape(-1, rows, columns):
        if values.max() > -500:  # nothing can be learned from air
            hu = np.rint(values.astype(np.float32)).clip(AIR_HU, 30000).astype(np.int16)
            yield np.pad(hu, spare, constant_values=AIR_HU)


def load_patients(folder: Path) -> Patients:
    """Every slice under a folder. A NIfTI or .npz file is one patient; DICOM names its own."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder")
    patients: Patients = defaultdict(list)
    for path in sorted(one for one in folder.rglob("*") if one.is_file()):
        try:
            if volume := _read(path):
                patients[volume[0]].extend(_square_slices(volume[1]))
        except Exception as error:  # each library has errors of its own
            raise InputError(f"cannot train on {path}: {error}. Fix or remove it") from None
    if not any(patients.values()):
        raise InputError(f"{folder} holds no CT slices as DICOM, NIfTI or .npz")
    return {patient: slices for patient, slices in patients.items() if slices}


def split_patients(patients: Patients, share: float, seed: int) -> tuple[Patients, Patients]:
    """Training and validation sets. Neighbouring slices are alike, so no patient is in both."""
    if len(patients) < 2:
        raise InputError("validation needs a second patient; add one, or give --validation")
    names = list(patients)
    count = min(max(1, round(share * len(names))), len(names) - 1)
    held = {names[index] for index in np.random.default_rng(seed).permutation(len(names))[:count]}
    return (
        {name: slices for name, slices in patients.items() if name not in held},
        {name: slices for name, slices in patients.items() if name in held},
    )
