"""A few rows of every frame, and a few whole frames, which decide how all of them are treated."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import orbit_row
from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.runtime.checks import raw_counts
from ihqsp.runtime.estimate.filters import mask_threshold, moving_mean, robust_sigma
from ihqsp.runtime.estimate.rays import bin_cells, edges, quantile
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.prepare.cone import dead_pixels, open_beam
from ihqsp.runtime.prepare.cone.frames import Frames
from ihqsp.runtime.prepare.cone.neighbours import Mask
from ihqsp.runtime.prepare.cone.outliers import find_spikes
from ihqsp.runtime.prepare.dead_pixels import MOST_MISSING

_PROBES = (5, 17)  # the least and the most
_PROBE_VALUES = 8_000_000
_NO_BEAM = 0.02  # of the counts in a typical frame
_LEAST_SPIKE, _LEAST_SPIKE_SIGMAS = 0.01, 4  # of the range, and of the least noise
_STEADY_SHARE = 0.7  # of the frames


class Survey(NamedTuple):
    is_lost: Mask  # for each view
    contrasts: Doubles  # of each row
    widest_rows: set[int]  # where the object reaches furthest
    least_spike: float
    is_steady_spike: Mask  # a faulty pixel, unless it is on the axis


def survey_frames(frames: Frames, options: ScanOptions, notify: Notify) -> Survey:
    """Also gives the frames their dead pixels and their open beam."""
    recording = frames.recording
    raw_counts.check_frames(recording.flat, recording.dark)
    count = int(np.clip(_PROBE_VALUES // (frames.views * frames.cells), *_PROBES))
    step = -(-frames.rows // count)
    rows = range((frames.rows - 1) % step // 2, frames.rows, step)
    probes = frames.signal(rows, slice(None))
    is_lost = _lost_views(frames, probes, rows, options.no_repair)
    views = np.flatnonzero(~is_lost)
    views = views[dead_pixels.sample_views(max(len(views), 1))]

    seen = dead_pixels.extremes_of(map(frames.frame, views.tolist()))
    if len(views) > 1:
        settings = recording.is_counts, orbit_row(recording.scanner), options.no_repair
        frames.is_dead = dead_pixels.stuck_or_dark(seen, *settings)
    if frames.open_beam is not None:
        frames.is_dead |= dead_pixels.unresponsive(frames.open_beam)
    probes = frames.flattened(probes, rows)[:, ~is_lost]
    is_usable = np.isnan(probes).sum((1, 2)) < 0.6 * probes[0].size
    is_dropped = np.isnan(probes) & ~frames.is_dead[rows, None]
    if len(views) < 2 or not is_usable.any() or is_dropped.mean() > MOST_MISSING:
        raise InputError(
            f"{recording.name} has no usable frames: over {MOST_MISSING:.0%} of the values are "
            f"NaN, infinite{', zero' * recording.is_counts} or too large for single precision"
        )
    levels = open_beam.air_levels(probes[is_usable], ~is_lost, recording, options, notify)
    frames.offsets = np.interp(range(frames.views), np.flatnonzero(~is_lost), levels).astype("f4")
    return _survey_object(frames, views, is_lost, options.no_repair)


def _lost_views(frames: Frames, probes: Floats, rows: range, trusts_values: bool) -> Mask:
    """Frames with no values, no beam, or one value throughout. The whole frame confirms it."""
    is_counts, dark = frames.recording.is_counts, frames.recording.dark
    sums = np.asarray(np.nansum(probes, axis=(0, 2), dtype=np.float64))
    dimmest = _NO_BEAM * quantile(sums, 0.99) / probes[:, 0].size
    most_known = np.isfinite(probes).mean((0, 2)).max()

    def is_blank(signal: Floats, rows: range) -> bool:
        is_known = np.isfinite(signal)
        if is_known.mean() <= most_known / 2:
            return True
        if is_counts and signal[is_known].mean(dtype=np.float64) <= dimmest:
            return True
        recorded = (signal if dark is None else signal + dark[rows])[is_known]
        return not trusts_values and bool(np.ptp(recorded) <= 1e-6 * np.abs(recorded[0]))

    is_lost = np.array([is_blank(probes[:, view], rows) for view in range(frames.views)])
    if is_lost.all() and np.isfinite(probes).any():  # the probes miss the object
        is_lost[:] = ~np.isfinite(probes).any((0, 2))
    for view in np.flatnonzero(is_lost):
        is_lost[view] = is_blank(frames.frame(int(view)), range(frames.rows))
    return is_lost


def _survey_object(
    frames: Frames, views: NDArray[np.intp], is_lost: Mask, trusts_values: bool
) -> Survey:
    contrasts, spikes = np.zeros(frames.rows), np.zeros(frames.is_dead.shape, np.uint8)
    at_edges, outline, leasts = np.zeros(frames.rows), np.zeros(spikes.shape, np.float32), []
    for view in views:
        frame = frames.line_integrals(int(view))
        binned = bin_cells(frame, 32)[0]
        contrasts += np.maximum(binned.std(1), binned.mean(1) / 4) / len(views)
        at_edges += edges(frame).mean(2).max(0)
        np.maximum(outline, moving_mean(frame, 2), out=outline, casting="same_kind")
        span, sigma = float(np.ptp(binned)), robust_sigma(np.diff(frame[::4], 2)) / 6**0.5
        masked = min(2 * mask_threshold(frame), 0.2 * span)
        leasts.append(max(_LEAST_SPIKE * span, _LEAST_SPIKE_SIGMAS * sigma, masked))
        if not trusts_values:
            spikes[find_spikes(frame, leasts[-1])[:2]] += 1
    from_middle = np.abs(np.arange(frames.cells) - (frames.cells - 1) / 2)
    reaches = ((outline > 0.05 * outline.max()) * from_middle).max(1)
    widest = {int(at_edges.argmax()), int(np.lexsort((contrasts, reaches))[-1])}
    is_steady = spikes >= max(_STEADY_SHARE * len(views), 4)
    return Survey(is_lost, contrasts, widest, quantile(np.array(leasts)), is_steady)
