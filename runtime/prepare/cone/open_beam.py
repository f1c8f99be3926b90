"""One level of the open beam for each frame.

A row of a cone beam may hold nothing but the object, or nothing but air. So the rows with the
brightest edges speak for all, and the 2D tests for air are applied to their mean.
"""

import numpy as np

from ihqsp.engine.kernels import Floats
from ihqsp.runtime.checks import raw_counts
from ihqsp.runtime.estimate.filters import moving_mean, ranked, robust_sigma
from ihqsp.runtime.estimate.rays import edges, quantile
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.prepare import beam_drift, dead_pixels, flat_field
from ihqsp.runtime.prepare.cone.neighbours import Mask
from ihqsp.runtime.prepare.repairs import Repairs
from ihqsp.runtime.read.raw_scan import RawScan

_SAME_AIR = 0.003  # of the range
_NO_AIR = (
    "warning: found no air at the detector's edges in any row, so the values are too low; "
    "give the open beam with --flat"
)


def air_levels(
    probes: Floats, has_view: Mask, recording: RawScan, options: ScanOptions, notify: Notify
) -> Floats:
    """The line integral of the air in each view. Any flats are already applied to the probes."""
    has_flats, is_counts = recording.flat is not None, recording.is_counts
    for probe in probes:
        dead_pixels.fill_missing(probe, np.isnan(probe))
    sinograms = probes
    if is_counts:
        sinograms = -np.log(np.maximum(probes, max(1e-5 * quantile(probes, 0.99), 1e-30)))
    spans = [float(np.ptp(moving_mean(probe[:: -(-len(probe) // 64)], 2))) for probe in probes]
    strongest = int(np.argmax(spans))
    if is_counts and not has_flats:
        raw_counts.check_counts(probes[strongest], options.intensity)
    raw_counts.check_values(sinograms[strongest], recording, options, notify)

    span = float(np.ptp(moving_mean(sinograms[strongest], 2)))
    air = _with_most_air(sinograms, span)
    if is_counts and not has_flats:
        level, has_air = flat_field.air_level(np.exp(-air))
        if not has_air:
            notify(_NO_AIR)
        return np.asarray(-np.log(level[:, 0]))
    levels, repairs = np.zeros((len(air), 1), np.float32), Repairs()
    if not options.no_repair:
        angles_deg = recording.scanner.view_angles_deg[has_view]
        levels += beam_drift.beam_offsets(air, angles_deg, has_flats, repairs, span)
    for line in +repairs:
        notify(line.replace("{} slices", "the frames"))
    return levels[:, 0]


def _with_most_air(sinograms: Floats, span: float) -> Floats:
    """The mean of the rows whose edges are lowest. An outlier in one of them does not count."""
    levels = ranked(edges(sinograms.reshape(-1, sinograms.shape[2]), 0.02)).mean(0)
    levels = levels.reshape(len(sinograms), -1)
    # The cells' own offsets do not average out over the views.
    stripes = robust_sigma(np.diff(sinograms.mean(1), 2)) / 6**0.5
    means = levels.mean(1)
    rows = sinograms[means <= means.min() + _SAME_AIR * span + 2 * stripes]
    if len(rows) > 2:
        return np.asarray(np.sort(rows, axis=0)[1:-1].mean(0))
    return np.asarray(rows.mean(0))
