"""A DICOM CT series in Hounsfield units or as attenuation, one file a slice."""

import math
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ihqsp.engine.native import VERSION
from ihqsp.runtime.write.formats import Format, slice_paths
from ihqsp.runtime.write.images import Images

PADDING = -32768  # marks the pixels of a slice that could not be reconstructed
LARGEST_STORED = 32767
LEARNED = "123110", "DCM", "Artificial Intelligence"
# The standard wants these present, and lets them be empty where they are unknown.
UNKNOWN = """AccessionNumber AcquisitionNumber KVP Laterality Manufacturer PatientBirthDate
PatientName PatientPosition PatientSex PositionReferenceIndicator ReferringPhysicianName"""


def write(path: Path, images: Images) -> None:
    from pydicom.uid import generate_uid

    dataset = _series(images)
    slope = _slope(images)
    dataset.RescaleSlope = _decimal(slope)
    paths = slice_paths(path, len(images), FORMAT)
    for index, (target, image) in enumerate(zip(paths, images, strict=True)):
        corner_mm = [*map(_decimal, images.corner_mm(index))]
        dataset.SOPInstanceUID = dataset.file_meta.MediaStorageSOPInstanceUID = generate_uid(None)
        dataset.InstanceNumber = index + 1
        dataset.ImagePositionPatient = corner_mm
        dataset.SliceLocation = corner_mm[2]
        stored = np.where(np.isfinite(image), np.rint(image / slope), PADDING)
        dataset.PixelData = stored.astype("<i2").tobytes()
        dataset.save_as(target, enforce_file_format=True)


def _slope(images: Images) -> float:
    """One stored step. In Hounsfield units it is 1, unless metal would then be clipped."""
    finest = max(map(abs, images.value_range())) / LARGEST_STORED
    if images.water_per_mm is None:
        return float(f"{1.001 * finest:.3e}") or 1.0  # exact as a decimal string
    return max(math.ceil(finest), 1)


def _series(images: Images) -> Any:
    """All that the slices have in common."""
    from pydicom.dataset import Dataset, FileMetaDataset
    from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, generate_uid

    black, white = images.display_window()
    now = datetime.now()
    study_uid = generate_uid(None)
    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    values: dict[str, object] = {
        **dict.fromkeys(UNKNOWN.split()),
        "SOPClassUID": CTImageStorage,
        "Modality": "CT",
        "ImageType": ["DERIVED", "SECONDARY", "AXIAL"],
        "SeriesDescription": "ihqsp reconstruction, not for diagnosis",
        "SoftwareVersions": f"ihqsp {VERSION}",
        # Its own ID, so that no archive files two unrelated scans under one patient.
        "PatientID": f"IHQSP{study_uid[-12:]}",
        "StudyID": "1",
        "SeriesNumber": 1,
        "StudyDate": now.strftime("%Y%m%d"),
        "StudyTime": now.strftime("%H%M%S"),
        "StudyInstanceUID": study_uid,
        "SeriesInstanceUID": generate_uid(None),
        "FrameOfReferenceUID": generate_uid(None),
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "PixelSpacing": [_decimal(images.pixel_mm)] * 2,
        "SliceThickness": _decimal(images.thickness_mm or images.slice_spacing_mm),
        "SpacingBetweenSlices": _decimal(images.slice_spacing_mm),
        "Rows": images.rows,
        "Columns": images.columns,
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 1,
        "RescaleIntercept": 0,
        "RescaleType": images.unit,
        "WindowCenter": _decimal((black + white) / 2),
        "WindowWidth": _decimal(max(white - black, 1)),
    }
    if images.water_per_mm is None:  # the usual function allows no window narrower than 1
        values |= {"VOILUTFunction": "LINEAR_EXACT", "WindowWidth": _decimal(white - black)}
    for keyword, value in values.items():
        setattr(dataset, keyword, value)
    dataset.add_new("PixelPaddingValue", "SS", PADDING)
    if images.record:
        _add_record(dataset, images.record, images)
    return dataset


def _add_record(dataset: Any, record: dict[str, Any], images: Images) -> None:
    """Anonymisers drop private elements, so the standard ones say what matters most."""
    from pydicom.dataset import Dataset

    dataset.private_block(0x0009, "IHQSP", create=True).add_new(0x01, "UT", images.record_text)
    made = "Uncertainty of a reconstruction" if images.is_spread else "Reconstructed"
    dataset.DerivationDescription = f"{made} by ihqsp {VERSION} with {record['method']}"
    if model := record["model"]:
        dataset.DerivationDescription += f", a learned method. Model SHA-256: {model['sha256']}"
        code = Dataset()
        code.CodeValue, code.CodingSchemeDesignator, code.CodeMeaning = LEARNED
        dataset.DerivationCodeSequence = [code]


def _decimal(number: float) -> str:
    """DICOM's decimal strings hold 16 characters at most."""
    from pydicom.valuerep import format_number_as_ds

    return format_number_as_ds(float(number))


FORMAT = Format("dicom", (".dcm",), write, file_per_slice=True, has_window=True)
