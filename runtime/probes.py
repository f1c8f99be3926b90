"""A few slices from across a stack, which decide how all of them are treated."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.runtime.checks import raw_counts
from ihqsp.runtime.prepare.dead_pixels import MOST_MISSING
from ihqsp.runtime.prepare.line_integrals import LineIntegrals, to_line_integrals
from ihqsp.runtime.read.recording import Recording
from ihqsp.runtime.read.source import Notify
from ihqsp.runtime.scan_options import ScanOptions

_PROBES = (5, 17)  # the least and the most
_PROBE_VALUES = 8_000_000


def probe(
    recording: Recording, options: ScanOptions, notify: Notify
) -> tuple[bool, dict[int, LineIntegrals]]:
    """Whether the data are counts, and the usable probes by their index."""
    has_flat = recording.flat is not None
    is_counts = has_flat or options.intensity or recording.dark is not None
    if recording.flat is not None:
        open_beam = recording.flat - (0 if recording.dark is None else recording.dark)
        if np.mean(open_beam > 0) < 0.5:
            raise InputError(
                "the flats are no brighter than the darks; are --flat and --dark swapped?"
            )
    count = len(recording.rows)
    affordable = np.clip(_PROBE_VALUES // math.prod(recording.stack.shape[1:]), *_PROBES)
    spread = sorted({round(place) for place in np.linspace(0, count - 1, affordable)})
    probes: dict[int, LineIntegrals] = {}
    for position, index in enumerate([*spread, *(k for k in range(count) if k not in spread)]):
        if position >= len(spread) and probes:
            break
        recorded = recording.read(index, index + 1)[0]
        if is_counts and not has_flat and position == len(spread) // 2:
            with np.errstate(over="ignore"):
                raw_counts.check_counts(recorded.astype(np.float32))
        if (clean := clean_recorded(recording, index, recorded, is_counts)) is not None:
            probes[index] = clean
    if not probes:
        raise InputError(
            f"{recording.paths[0]} has no usable slice: over {MOST_MISSING:.0%} of the values are "
            f"NaN, infinite{', zero' * is_counts} or too large for single precision"
        )
    strongest = max((clean.sinogram for clean in probes.values()), key=lambda one: np.ptp(one))
    if has_flat:
        raw_counts.check_flat_field(strongest)
    elif not is_counts and not options.line_integrals:
        raw_counts.check_line_integrals(strongest)
    if is_counts:
        notify(
            f"raw counts: the open beam is {'the flats' if has_flat else 'the air at the edges'}"
        )
    return is_counts, probes


def clean_recorded(
    recording: Recording, index: int, recorded: NDArray[Any], is_counts: bool
) -> LineIntegrals | None:
    flat, dark = (
        None if mean is None else mean[index] for mean in (recording.flat, recording.dark)
    )
    return to_line_integrals(recorded, is_counts, flat, dark)
