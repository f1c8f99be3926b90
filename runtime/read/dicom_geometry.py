"""What the elements of DICOM projections state: those of X-ray angiography, or of RT Image."""

from typing import Any

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Doubles
from ihqsp.runtime.options import MOST_LEAN_DEG
from ihqsp.runtime.read import orbit
from ihqsp.runtime.read.arrays import PROJECTION_ORDER
from ihqsp.runtime.read.scan_file import Request, ScanFile

_TO_CENTER = "DistanceSourceToIsocenter", "DistanceSourceToPatient", "RadiationMachineSAD"
_TO_DETECTOR = "DistanceSourceToDetector", "RTImageSID"
_PITCH = "ImagerPixelSpacing", "ImagePlanePixelSpacing", "PixelSpacing"
_PRIMARY, _SECONDARY = "PositionerPrimaryAngle", "PositionerSecondaryAngle"
_OTHERS = """SeriesInstanceUID SeriesNumber SeriesDescription InstanceNumber ImageType RescaleSlope
RescaleIntercept PixelIntensityRelationship PixelIntensityRelationshipSign GantryAngle
PositionerPrimaryAngleIncrement PositionerSecondaryAngleIncrement
XRayImageReceptorTranslation RTImagePosition"""
TAGS = frozenset([*_TO_CENTER, *_TO_DETECTOR, *_PITCH, _PRIMARY, _SECONDARY, *_OTHERS.split()])
_MOST_DISTANCE_CHANGE = 0.01


def describe(scan: ScanFile, frames: list[dict[str, Any]], request: Request) -> None:
    """From the elements of each frame."""

    def stated(*names: str) -> Doubles | None:
        """[frames, values] of the first of these that all the frames have."""
        for name in (name for name in names if any(name in frame for frame in frames)):
            try:
                values = np.array([frame[name] for frame in frames], np.float64)
            except (KeyError, TypeError, ValueError):
                values = np.array(np.nan)
            if not np.isfinite(values).all():
                raise InputError(
                    f"some frames of {request.path} lack a valid {name}; are they damaged, or "
                    "from another scan?"
                )
            return values.reshape(len(frames), -1)
        return None

    def turning(name: str) -> Doubles | None:
        """A file of many frames gives the step, or each frame's offset from the first angle."""
        angles, steps = stated(name), stated(f"{name}Increment")
        if angles is None or steps is None or np.ptp(angles):
            return None if angles is None else angles[:, 0]
        if steps.shape[1] not in (1, len(frames)):
            raise InputError(f"{name}Increment in {request.path} does not fit its frames")
        return angles[:, 0] + steps[0] * (np.arange(len(frames)) if steps.shape[1] == 1 else 1)

    fields, first = scan.fields, frames[0]
    primary, gantry = turning(_PRIMARY), turning("GantryAngle")
    # The positioner's angle is the detector's, and grows clockwise about our z.
    angles = gantry if primary is None else -primary
    if angles is not None and np.ptp(angles):
        fields["angles_deg"] = np.unwrap(angles, period=360) + 0.0
        scan.assumed.add("direction")  # it depends on the side from which the frames are seen
    elif "AXIAL" in str(first.get("ImageType")):
        raise InputError(
            f"{request.path} holds reconstructed DICOM slices; give the projections that they "
            "were made from"
        )
    if len(frames) == 1:  # a sinogram
        return
    scan.layout = PROJECTION_ORDER
    is_linear = first.get("PixelIntensityRelationship") == "LIN"
    scan.is_counts = is_linear and first.get("PixelIntensityRelationshipSign") != -1
    if (secondary := turning(_SECONDARY)) is not None:
        degrees = float(np.abs(secondary).max())
        if np.ptp(secondary) > MOST_LEAN_DEG:
            scan.problems["tilt_deg"] = f"its {_SECONDARY} changes, which needs view_vectors"
        else:
            orbit.state_tilt(scan, f"a {_SECONDARY} of {degrees:g}", degrees, request)
    for field, names in (
        ("source_to_center_mm", _TO_CENTER),
        ("source_to_detector_mm", _TO_DETECTOR),
    ):
        if (lengths := stated(*names)) is not None and lengths.all():
            fields |= {"beam": "cone-flat", field: float(lengths.mean())}
            if np.ptp(lengths) > _MOST_DISTANCE_CHANGE * lengths.mean():
                scan.problems[field] = f"its {field} changes from view to view"
    if (pitch := stated(*_PITCH)) is not None and pitch.all():
        scan.row_mm, fields["cell_mm"] = float(pitch[0, 0]), float(pitch[0, -1])
        _place_detector(scan, stated("RTImagePosition"), stated("XRayImageReceptorTranslation"))
    scan.flips_rows = primary is None and gantry is not None  # an RT Image is seen from the source


def _place_detector(scan: ScanFile, corner: Doubles | None, shift: Doubles | None) -> None:
    """An RT Image gives its first pixel's place on the receptor, and the receptor's own shift."""
    _, rows, cells = scan.array.shape
    cell_mm, row_mm = scan.fields["cell_mm"], scan.row_mm or 1
    first_mm = np.array([-(cells - 1) / 2 * cell_mm, (rows - 1) / 2 * row_mm])
    if corner is not None and corner.shape[1] == 2:
        first_mm = corner.mean(0)
    if shift is not None and shift.shape[1] == 3:
        first_mm = first_mm + shift[:, :2].mean(0)
        if np.ptp(shift[:, :2], axis=0).max() > cell_mm / 2:
            scan.left_out.append("the change of XRayImageReceptorTranslation between views")
    if corner is not None or shift is not None:
        scan.fields["center_offset_cells"] = -first_mm[0] / cell_mm - (cells - 1) / 2
        scan.orbit_row = first_mm[1] / row_mm
        scan.assumed.add("center_offset_cells")
