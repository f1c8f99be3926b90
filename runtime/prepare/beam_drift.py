"""Correct a beam that differs from the flats, or drifts: either adds one number to a whole view."""

import numpy as np

from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.runtime.estimate.air_level import LARGEST_OFFSET, air_offsets
from ihqsp.runtime.estimate.filters import moving_mean
from ihqsp.runtime.estimate.rays import is_empty
from ihqsp.runtime.messages import note, warning
from ihqsp.runtime.prepare import scope
from ihqsp.runtime.prepare.repairs import Repairs

_CORRECTED = note(
    "beam-drift", "set the air to zero in {} slices, where the open beam was wrong or drifted"
)
_LEFT = note(
    "air-offset", "the air is above zero in {} slices; that is left, as line integrals were given"
)
_FAR = warning(
    "air-unlike-flats",
    "in {} slices the air is off by over a factor of 2. If there are flats, check their exposure. "
    "If the object lies in a medium, values are relative to it, unless you pass --no-repair",
)
_SCATTER_SHARE = 0.04  # of the range; an offset this large changes the image by about 2%


@scope("sinogram")
def beam_offsets(
    sinogram: Floats, angles_deg: Doubles, has_flats: bool, repairs: Repairs, contrast: float = 0
) -> Floats | float:
    """What to subtract from the views, [views, 1].

    Without flats, other software has normalised the data. A small, steady excess may then be
    scatter, which its owner has chosen to keep, also in the slices that hold only air.
    `contrast` is the range of other rows of the same frames, since this one may hold only air.
    """
    offsets = air_offsets(sinogram, angles_deg, has_flats, contrast)
    if offsets is None:
        return 0.0
    share = offsets[0] / max(float(np.ptp(moving_mean(sinogram, 2))), contrast, 1e-9)
    is_kept = 0 < share < _SCATTER_SHARE or (share > 1 and is_empty(sinogram - offsets[0]))
    if is_kept and not has_flats and not np.ptp(offsets):
        repairs[_LEFT] = 1
        return 0.0
    repairs[_CORRECTED] = 1
    repairs[_FAR] = int(np.abs(offsets).max() > LARGEST_OFFSET)
    return offsets[:, None]
