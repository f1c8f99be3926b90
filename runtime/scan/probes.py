"""A few slices from across a stack, which decide how all of them are treated."""

import math

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.runtime.checks import raw_counts
from ihqsp.runtime.estimate.rays import bin_cells
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.prepare.dead_pixels import MOST_MISSING
from ihqsp.runtime.prepare.line_integrals import LineIntegrals, to_line_integrals
from ihqsp.runtime.read.raw_scan import RawScan

_PROBES = (5, 17)  # the least and the most
_PROBE_VALUES = 8_000_000
_LEAST_CONTRAST = 0.25  # of the strongest probe


def probe(recording: RawScan, options: ScanOptions, notify: Notify) -> dict[int, LineIntegrals]:
    """The usable probes, by their index."""
    has_flat, is_counts = recording.flat is not None, recording.is_counts
    raw_counts.check_frames(recording.flat, recording.dark)
    count = len(recording.rows)
    affordable = np.clip(_PROBE_VALUES // math.prod(recording.stack.shape[1:]), *_PROBES)
    spread = sorted({round(place) for place in np.linspace(0, count - 1, affordable)})
    probes: dict[int, LineIntegrals] = {}
    for position, index in enumerate([*spread, *(k for k in range(count) if k not in spread)]):
        if position >= len(spread) and probes:
            break
        recorded = recording.read(range(index, index + 1))[0]
        if is_counts and not has_flat and position == len(spread) // 2:
            with np.errstate(over="ignore"):
                raw_counts.check_counts(recorded.astype(np.float32), options.intensity)
        found = to_line_integrals(recording, index, recorded, options.no_repair)
        if found is not None:
            probes[index] = found
    for index in _near_object(probes, count):
        recorded = recording.read(range(index, index + 1))[0]
        found = to_line_integrals(recording, index, recorded, options.no_repair)
        probes |= {} if found is None else {index: found}
    if not probes:
        raise InputError(
            f"{recording.name} has no usable slice: over {MOST_MISSING:.0%} of the values are "
            f"NaN, infinite{', zero' * is_counts} or too large for single precision"
        )
    strongest = max((found.sinogram for found in probes.values()), key=lambda one: np.ptp(one))
    raw_counts.check_values(strongest, recording, options, notify)
    return probes


def with_object(probes: dict[int, LineIntegrals]) -> list[int]:
    """The probes that hold more than air, in order. The ends of a stack often hold none."""
    if len(probes) < 2:
        return list(probes)
    contrasts = {
        index: bin_cells(found.sinogram[:: max(1, len(found.sinogram) // 32)], 32)[0].std()
        for index, found in probes.items()
    }
    return sorted(k for k in probes if contrasts[k] >= _LEAST_CONTRAST * max(contrasts.values()))


def _near_object(probes: dict[int, LineIntegrals], count: int) -> set[int]:
    """More slices to probe, if too few hold the object to show a tilted axis."""
    held = with_object(probes)
    if not held or len(held) >= _PROBES[0]:
        return set()
    before = max((index for index in probes if index < held[0]), default=-1)
    after = min((index for index in probes if index > held[-1]), default=count)
    places = np.linspace(before, after, _PROBES[0] + 3)[1:-1]
    return {round(place) for place in places} - {*probes, before, after}
