"""A cone beam's frames, whose faults are found across the rows."""

import numpy as np

from ihqsp.engine.geometry.extent import orbit_row, with_rows, with_views
from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.checks import raw_counts
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.estimate.air_level import mean_of_clearest_rows, open_beam_from_air
from ihqsp.runtime.estimate.filters import Mask, Places, bend_sigma, least_detail, moving_mean, runs
from ihqsp.runtime.estimate.geometry import FoundGeometry
from ihqsp.runtime.estimate.rays import bin_cells, edges, quantile
from ihqsp.runtime.estimate.sample import Sample, fine_sizes, spread_views
from ihqsp.runtime.messages import Notify, note, warning
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.prepare import flat_field, frame_outliers, outliers, panel_defects, rings, steady
from ihqsp.runtime.prepare.beam_drift import beam_offsets
from ihqsp.runtime.prepare.interpolation import (
    FILLED_VALUES,
    MOST_MISSING,
    fill_frames,
    fill_missing,
)
from ihqsp.runtime.prepare.repairs import Repairs, reworded
from ihqsp.runtime.read.raw_scan import RawScan
from ihqsp.runtime.scan.bands import (
    LEAST_SAMPLES,
    OBJECT_CONTRAST,
    Band,
    around,
    sample_count,
    unusable,
    with_progress,
)

_NO_BEAM = 0.02  # of the counts in a typical frame
_LEAST_SPIKE_SIGMAS = 4  # of the least noise
_FILL_ROWS = 4  # beyond a band, from which a dead pixel may be filled
_NO_AIR = warning(
    "no-air",
    "found no air at the detector's edges in any row, so the values are too low; "
    "give the open beam with --flat",
)
_RINGS = warning(
    "strong-rings", "non-uniform detector pixels draw strong rings; try --remove-rings"
)


class Frames:
    def __init__(self, raw: RawScan, options: ScanOptions, notify: Notify, clock: Clock) -> None:
        """Samples a few rows of every frame, and a few whole frames."""
        self._raw, self._options, self._clock = raw, options, clock
        row_count, view_count, cells = raw.scanner.sinogram_shape
        self.rows, self._is_dead = range(row_count), np.zeros((row_count, cells), bool)
        self._open_beam = raw.flat if raw.flat is None or raw.dark is None else raw.flat - raw.dark
        self._shape: Floats | None = None
        step = -(-row_count // sample_count(raw))
        rows = self.rows[(row_count - 1) % step // 2 :: step]
        clock.progress("sample rows", 0)
        samples = self._signal(rows, slice(None))
        self.is_lost = self._lost_views(samples, rows)
        clock.progress("sample rows", 1)
        measured = np.flatnonzero(~self.is_lost)
        views = measured[panel_defects.sample_views(max(len(measured), 1))].tolist()
        if len(views) < 2:
            raise unusable(raw, "frames")

        frames = map(self._raw_frame, with_progress(views, "find dead pixels", clock))
        seen = self._seen = panel_defects.extremes_of(frames)
        settings = raw.is_counts, orbit_row(raw.scanner), options.corrects("dead-pixels")
        self._is_dead = panel_defects.stuck_or_dark(seen, *settings)
        self._is_dead_in_flat = np.zeros_like(self._is_dead)
        if self._open_beam is not None:
            self._is_dead_in_flat = panel_defects.unresponsive(self._open_beam)
        self._is_dead |= self._is_dead_in_flat
        if options.corrects("beam-drift") and len(views) >= steady.LEAST_VIEWS // 2:
            self._even_out(notify)
        samples = self._flattened(samples, rows)[:, measured]
        is_usable = np.isnan(samples).sum((1, 2)) < 0.6 * samples[0].size
        is_dropped = np.isnan(samples) & ~_part(self._is_dead, rows)
        if not is_usable.any() or is_dropped.mean() > MOST_MISSING:
            raise unusable(raw, "frames")
        levels = self._air_levels(samples[is_usable], notify)
        self._offsets = np.interp(range(view_count), measured, levels).astype(np.float32)
        self._view_contrasts = np.zeros(view_count)
        self._view_contrasts[measured] = _spreads(samples, raw.is_counts)
        self._measure_object(views)

    @property
    def contrasts(self) -> Doubles:
        """Of each row."""
        return np.asarray(self._contrasts * ~self._is_dead.all(1))

    def samples(self, scanner: Scanner) -> dict[int, Sample]:
        views = spread_views(self.is_lost | ~self._to_fit(scanner), fine_sizes(scanner)[2] * 3 // 2)
        is_dead, self._is_dead = self._is_dead, self._is_dead | self._weak_pixels(None)
        bands = map(self._band_of, with_progress(views.tolist(), "sample views", self._clock))
        sample = Sample.of(scanner, views, ((one.values, one.is_missing) for one in bands))
        self._is_dead = is_dead
        return {0: sample}

    def _to_fit(self, scanner: Scanner) -> Mask:
        """Of a long scan, the two runs of views that show the most."""
        count = min(2 * geometry_of(scanner).run_views, scanner.views)
        first = np.convolve(self._view_contrasts, np.ones(count), "valid").argmax()
        return np.isin(range(scanner.views), range(first, first + count))

    def _weak_pixels(self, axes: Doubles | None) -> Mask | bool:
        angles_deg = self._raw.scanner.view_angles_deg[~self.is_lost]
        is_sought = self._options.corrects("dead-pixels") and steady.shows_pixels(angles_deg)
        return is_sought and steady.weak_pixels(self._steady_steps, axes, self._span)

    def use(self, found: FoundGeometry, kept_views: Places, notify: Notify) -> dict[int, Floats]:
        """From now on. Returns rows across the object, and its widest ones, by their numbers."""
        self._panel, self._roll_deg, self._kept = found.scanner, found.roll_deg, kept_views
        axes = np.broadcast_to(found.axis.at(np.array(self.rows)), len(self.rows))
        if self._raw.is_counts:
            suspects = self._is_dead & ~self._is_dead_in_flat
            self._is_dead &= ~panel_defects.behind_metal(self._seen, suspects, axes)
        self._is_dead |= self._weak_pixels(axes)
        del self._seen, self._steady_steps
        self._leave_out_dead_rows(notify)

        contrasts, samples = self.contrasts, {}
        held = np.flatnonzero(contrasts >= OBJECT_CONTRAST * contrasts.max())
        spread = held[np.linspace(0, len(held) - 1, LEAST_SAMPLES + 2)[1:-1].round().astype(int)]
        chosen = np.clip([*spread, *self._widest, contrasts.argmax()], self.rows[0], self.rows[-1])
        for row in with_progress(sorted({*chosen.tolist()}), "sample the object", self._clock):
            own = range(row, row + 1)
            rows = around(own, self._fill_rows * self._is_dead[row].any(), self.rows)
            band = self._corrected(self.read(rows), rows, own, self._offsets[kept_views])
            samples[row] = band.values[row - rows.start].copy()
            if self._options.corrects("outliers"):
                outliers.replace_outliers(samples[row], self._panel.view_angles_deg)
        striped = (rings.has_strong_rings(one, found.axis.at(row)) for row, one in samples.items())
        if not self._options.remove_rings and 2 * sum(striped) > len(samples):
            notify(_RINGS)  # one outer row may only look striped
        return samples

    def with_margin(self, rows: range) -> range:
        """The rows that are read to correct these."""
        margin = max(frame_outliers.margin_rows(self._panel, rows), self._fill_rows)
        return around(rows, margin, self.rows)

    def read(self, rows: range, views: range | slice = slice(None)) -> Floats:
        """`views` count those that are kept."""
        kept, every = self._kept[views], self._options.every
        signal = self._signal(rows, slice(kept[0], kept[-1] + 1, every))
        return signal if signal.shape[1] == len(kept) else signal.take((kept - kept[0]) // every, 1)

    def line_integrals(self, signal: Floats, rows: range, own: range, views: range) -> Band:
        band = self._corrected(signal, rows, own, self._offsets[self._kept[views]])
        if self._options.corrects("outliers"):
            settings = (
                with_rows(with_views(self._panel, views), rows),
                self._roll_deg,
                self._least_spike,
            )
            replaced = frame_outliers.replace_outliers(band.values, *settings)
            band.repairs[outliers.REPLACED] = int(replaced[band.within(own)].sum())
        return band

    def _band_of(self, view: int) -> Band:
        """A whole frame, with the corrections that need no geometry."""
        views = slice(view, view + 1)
        return self._corrected(
            self._signal(self.rows, views), self.rows, self.rows, self._offsets[views]
        )

    def _even_out(self, notify: Notify) -> None:
        raw, seen, repairs = self._raw, self._seen, Repairs()
        ends = seen.highest if raw.is_counts else seen.lowest, seen.mean
        clearest, mean = (self._flattened(one[:, None].copy(), self.rows)[:, 0] for one in ends)
        kind = steady.ValueKind(raw.is_counts, raw.flat is not None, self._options.line_integrals)
        self._shape = steady.beam_shape(clearest, mean, kind, repairs)
        _tell(repairs, notify)

    def _signal(self, rows: range, views: slice) -> Floats:
        dark = None if self._raw.dark is None else _part(self._raw.dark, rows)
        return flat_field.as_readings(self._raw.read(rows, views), dark)

    def _raw_frame(self, view: int) -> Floats:
        return self._signal(self.rows, slice(view, view + 1))[:, 0]

    def _flattened(self, signal: Floats, rows: range) -> Floats:
        """In place: over any flats and the beam's shape, and NaN in dead pixels."""
        if self._open_beam is not None:
            flat_field.flatten(signal, open_beam=_part(self._open_beam, rows))
        if self._shape is not None and self._raw.is_counts:
            signal *= np.exp(_part(self._shape, rows))
        elif self._shape is not None:
            signal -= _part(self._shape, rows)
        if self._is_dead.any():
            np.copyto(signal, np.nan, where=_part(self._is_dead, rows))
        return signal

    def _corrected(self, signal: Floats, rows: range, own: range, offsets: Floats) -> Band:
        """In place. The offsets are the line integrals of each view's air."""
        values, floored = self._flattened(signal, rows), np.zeros(len(rows), np.intp)
        if self._raw.is_counts:
            values *= np.exp(offsets)[:, None]
            flat_field.mark_dropouts(values)
            floored = flat_field.take_log(values)
        elif offsets.any():
            values -= offsets[:, None]
        is_missing = np.isnan(values)
        filled = np.count_nonzero(is_missing & ~_part(self._is_dead, rows), axis=(1, 2))
        band = Band(rows, own, values, fill_frames(values, is_missing))
        band.repairs[flat_field.FLOORED] = int(floored[band.within(own)].sum())
        band.repairs[FILLED_VALUES] = int(filled[band.within(own)].sum())
        return band

    def _lost_views(self, samples: Floats, rows: range) -> Mask:
        """Frames with no values, no beam, or one value throughout. The whole frame confirms it."""
        dark, finds_blank = self._raw.dark, self._options.corrects("blank-views")
        sums = np.asarray(np.nansum(samples, axis=(0, 2), dtype=np.float64))
        dimmest = _NO_BEAM * quantile(sums, 0.99) / samples[:, 0].size
        most_known = np.isfinite(samples).mean((0, 2)).max()

        def is_blank(signal: Floats, rows: range) -> bool:
            is_known = np.isfinite(signal)
            if is_known.mean() <= most_known / 2:
                return True
            if self._raw.is_counts and signal[is_known].mean(dtype=np.float64) <= dimmest:
                return True
            recorded = (signal if dark is None else signal + dark[rows])[is_known]
            return finds_blank and bool(np.ptp(recorded) <= 1e-6 * np.abs(recorded[0]))

        is_lost = np.array([is_blank(signal, rows) for signal in samples.swapaxes(0, 1)])
        if is_lost.all() and np.isfinite(samples).any():  # the samples miss the object
            is_lost[:] = ~np.isfinite(samples).any((0, 2))
        for view in np.flatnonzero(is_lost):
            is_lost[view] = is_blank(self._raw_frame(int(view)), self.rows)
        return is_lost

    def _air_levels(self, samples: Floats, notify: Notify) -> Floats:
        """The line integral of the air in each view. Any flats are already applied."""
        raw, has_flats = self._raw, self._raw.flat is not None
        for sample in samples:
            fill_missing(sample, np.isnan(sample))
        sinograms = samples
        if raw.is_counts:
            sinograms = -np.log(np.maximum(samples, max(1e-5 * quantile(samples, 0.99), 1e-30)))
        spans = [float(np.ptp(moving_mean(one[:: -(-len(one) // 64)], 2))) for one in samples]
        strongest = int(np.argmax(spans))
        if raw.is_counts and not has_flats:
            raw_counts.check_counts(samples[strongest], self._options.intensity)
        raw_counts.check_values(sinograms[strongest], raw, self._options, notify)

        span = float(np.ptp(moving_mean(sinograms[strongest], 2)))
        air = mean_of_clearest_rows(sinograms, span)
        if raw.is_counts and not has_flats:
            open_beam, has_air = open_beam_from_air(np.exp(-air))
            if not has_air:
                notify(_NO_AIR)
            return np.asarray(-np.log(open_beam[:, 0]))
        levels, repairs = np.zeros((len(air), 1), np.float32), Repairs()
        if self._options.corrects("beam-drift"):
            angles_deg = raw.scanner.view_angles_deg[~self.is_lost]
            levels += beam_offsets(air, angles_deg, has_flats, repairs, span)
        _tell(repairs, notify)
        return levels[:, 0]

    def _measure_object(self, views: list[int]) -> None:
        """Each row's contrast, the rows where it reaches furthest, and what the frames share."""
        (rows, cells), leasts, spans = self._is_dead.shape, [], []
        self._contrasts, at_edges = np.zeros((2, rows))
        outline, steps = np.zeros((rows, cells), np.float32), steady.SharedSteps(len(views))
        for band in map(self._band_of, with_progress(views, "sample frames", self._clock)):
            frame = band.values[:, 0]
            binned = bin_cells(frame, 32)[0]
            self._contrasts += np.maximum(binned.std(1), binned.mean(1) / 4) / len(views)
            at_edges += edges(frame).mean(2).max(0)
            np.maximum(outline, moving_mean(frame, 2), out=outline, casting="same_kind")
            spans.append(float(np.ptp(binned)))
            least = least_detail(frame, spans[-1], outliers.LEAST_SHARE)
            leasts.append(max(least, _LEAST_SPIKE_SIGMAS * bend_sigma(frame[::4])))
            steps.add(band.values)
        from_middle = np.abs(np.arange(cells) - (cells - 1) / 2)
        reaches = ((outline > 0.05 * outline.max()) * from_middle).max(1)
        self._widest = at_edges.argmax(), np.lexsort((self._contrasts, reaches))[-1]
        self._least_spike, self._span = (quantile(np.array(one)) for one in (leasts, spans))
        self._steady_steps = steps

    def _leave_out_dead_rows(self, notify: Notify) -> None:
        first, last = np.flatnonzero(~self._is_dead.all(1))[[0, -1]]
        self.rows, is_dead = range(int(first), int(last) + 1), self._is_dead[first : last + 1]
        if unused := len(self._is_dead) - len(is_dead):
            text = f"left out {unused} dead row{'s' * (unused > 1)} at the ends of the detector"
            notify(note("rows-left-out", f"{text}, and kept rows {first} to {last}"))
        if is_dead.any():
            notify(panel_defects.describe(is_dead))
        _, starts, stops = runs(np.asarray(is_dead.all(1)))
        self._fill_rows = _FILL_ROWS + int(np.max(stops - starts, initial=0))


def _spreads(samples: Floats, is_counts: bool) -> Doubles:
    """Of each view, along the cells."""
    lines = (-np.log(np.maximum(row, 1e-30)) if is_counts else row for row in samples)
    return np.sum([np.nan_to_num(bin_cells(line, 32)[0].std(1)) for line in lines], 0)


def _tell(repairs: Repairs, notify: Notify) -> None:
    for line in +repairs:
        notify(reworded(line, line.replace("{} slices", "the frames")))


def _part(frame: np.ndarray, rows: range) -> np.ndarray:
    """For all views: [rows, 1, cells]."""
    return frame[rows.start : rows.stop : rows.step, None]
