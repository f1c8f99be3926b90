"""What a finished slice shows of beam hardening and metal, which are corrected only if asked."""

import math

from ihqsp.engine.kernels import Floats
from ihqsp.runtime.estimate.filters import block_means
from ihqsp.runtime.estimate.hardening import from_levels
from ihqsp.runtime.estimate.metal import metal_in
from ihqsp.runtime.messages import Message, note

_PIXELS = 80
_CLEAR_BEND = 0.08


def physics_note(image: Floats, pixel_mm: float, peak: float) -> Message | None:
    """`peak` is the slice's thickest ray."""
    if metal_in([image], pixel_mm) < math.inf:
        text = "the object holds metal, or something as dense. If it draws streaks, add --metal"
        return note("metal-seen", text)
    side = -(-len(image) // _PIXELS)
    b, doubt = from_levels(block_means(image, side) * (side * pixel_mm))
    if (b - doubt) * peak > _CLEAR_BEND:
        text = "the object reads brighter at its rim, as with beam hardening"
        return note("cupping", f"{text}. Unless that is real, add --beam-hardening auto")
    return None
