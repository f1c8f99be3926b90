"""Reads CT slices in Hounsfield units from DICOM, NIfTI and .npz files, by patient."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.runtime.simulate.phantoms import PHANTOMS, WATER_PER_MM

Slice = NDArray[np.int16]
Patients = dict[str, list[Slice]]
AIR_HU = -1024
LEAST_CONTIGUOUS = 8


class _Volume(NamedTuple):
    patient: str
    hu: NDArray[np.number]  # one slice or several
    place: tuple[str, float] = ("", 0)  # DICOM's series, and the height in it


def _read_npz(path: Path) -> _Volume:
    with np.load(path, allow_pickle=False) as stored:
        if "hu" not in stored:
            raise ValueError(f"it needs an array named hu, and has {', '.join(stored) or 'none'}")
        return _Volume(str(path.resolve()), stored["hu"])


def _read_nifti(path: Path) -> _Volume:
    import nibabel

    volume = nibabel.as_closest_canonical(nibabel.load(path))
    values = np.asarray(volume.dataobj)
    # Canonical x runs to the patient's right and y forwards; DICOM's run the other way.
    return _Volume(str(path.resolve()), np.flip(values.T, (-2, -1)))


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
    height = dataset.get("ImagePositionPatient") or [dataset.get("InstanceNumber") or 0]
    place = str(dataset.get("SeriesInstanceUID", "")), float(height[-1])
    return _Volume(patient, apply_modality_lut(dataset.pixel_array, dataset), place)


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


def load_patients(folder: Path, as_volumes: bool = False) -> Patients:
    """Every slice under a folder. A NIfTI or .npz file is one patient; DICOM names its own.

    With `as_volumes`, a patient has only the slices of their longest series, in order of height.
    """
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder")
    patients: Patients = defaultdict(list)
    places: dict[str, list[tuple[str, float]]] = defaultdict(list)
    for path in sorted(one for one in folder.rglob("*") if one.is_file()):
        try:
            if volume := _read(path):
                slices = list(_square_slices(volume.hu))
                patients[volume.patient] += slices
                places[volume.patient] += [volume.place] * len(slices)
        except Exception as error:  # each library has errors of its own
            raise InputError(f"cannot train on {path}: {error}. Fix or remove it") from None
    if not any(patients.values()):
        raise InputError(f"{folder} holds no CT slices as DICOM, NIfTI or .npz")
    return {
        patient: _in_order(patient, slices, places[patient]) if as_volumes else slices
        for patient, slices in patients.items()
        if slices
    }


def phantom_patients() -> Patients:
    """Stand-ins for real slices: each built-in phantom, as a volume that leans a little."""
    patients = {}
    for name, draw in PHANTOMS.items():
        hu = (draw(512) / WATER_PER_MM - 1) * 1000
        volume = np.stack([np.roll(hu, shift, 1) for shift in range(-8, 8)])
        patients[name] = list(_square_slices(volume))
    return patients


def _in_order(patient: str, slices: list[Slice], places: list[tuple[str, float]]) -> list[Slice]:
    ((longest, count),) = Counter(series for series, _ in places).most_common(1)
    order = sorted(range(len(slices)), key=places.__getitem__)
    volume = [slices[index] for index in order if places[index][0] == longest]
    if count < LEAST_CONTIGUOUS or len({one.shape for one in volume}) > 1:
        raise InputError(
            f"a cone beam trains on volumes of {LEAST_CONTIGUOUS} or more contiguous slices of one "
            f"size, and {patient} is not one; remove it"
        )
    return volume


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
