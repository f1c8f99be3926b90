"""Frames in as they arrive, and the image once the last has come."""

import threading
from concurrent.futures import CancelledError
from contextlib import ExitStack
from dataclasses import replace
from os import PathLike
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ihqsp.engine.arguments import as_array
from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime import rules
from ihqsp.runtime.checks.raw_counts import check_line_integrals
from ihqsp.runtime.clock import Clock, Progress
from ihqsp.runtime.jobs.budget import Demand
from ihqsp.runtime.live.preview import Preview, with_true_angles
from ihqsp.runtime.messages import Message, note, warn
from ihqsp.runtime.options import Options
from ihqsp.runtime.pipeline import open_workers, run_job, shown_progress
from ihqsp.runtime.prepare.steady import THICKEST
from ihqsp.runtime.read.raw_scan import select_slices
from ihqsp.runtime.read.scan_file import is_numeric
from ihqsp.runtime.result import Result
from ihqsp.runtime.write.targets import plan_targets

_OF_FILES = "key", "layout", "shape", "dtype", "header_bytes", "decimal", "angles", "views", "sweep"


class Acquisition:
    """A scan that is being taken. Any thread may call it, and `add` never waits for a solve.

    The options are those of `reconstruct`. With `flat`, `dark` or `intensity`, the frames are
    counts. `bad_pixels` has a frame's shape, and is true where a pixel is to be filled in.
    The preview's voxels are `preview_bin` times as wide; by default, it takes about 0.1 s.
    """

    def __init__(
        self,
        scanner: Scanner | str | PathLike[str],
        *,
        bad_pixels: ArrayLike | None = None,
        preview_bin: int | None = None,
        progress: Progress | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(scanner, Scanner | str | PathLike):
            raise InputError(f"scanner must be a Scanner or its file, got {scanner!r:.80}")
        self.scanner = scanner if isinstance(scanner, Scanner) else Scanner.load(scanner)
        if given := [name for name in _OF_FILES if options.get(name) is not None]:
            raise InputError(f"{given[0]} is for files; here the scanner and `add` settle that")
        self._options = Options.from_keywords(options)
        (self._target,) = plan_targets([None], self._options)
        self._preview_bin = preview_bin and _checked("preview_bin", rules.COUNT, preview_bin)
        self._is_bad = None if bad_pixels is None else self._as_frame(bad_pixels, "bad_pixels") != 0
        self._lock, self._previewing = threading.Lock(), threading.Lock()
        self._cancels: list[threading.Event] = []  # one for each `finish` that runs
        self._frames: NDArray[Any] | None = None  # [planned views, *frame]
        self._angles_deg: dict[int, float] = {}  # of the views that have come
        self._preview = self._new_preview(rows) if (rows := self.scanner.detector_rows) else None
        with ExitStack() as held:
            self._shown = held.enter_context(shown_progress(progress))
            self._clock = Clock(self._report, self._options.profile is not None)
            self._workers = held.enter_context(open_workers(self._options, self._clock, warn))
            self._workers.load(self.scanner)  # so that a bad model shows before the scan
            self._held: ExitStack | None = held.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Free the frames."""
        with self._lock:
            held, self._held, self._frames = self._held, None, None
        if held:
            held.close()

    @property
    def views(self) -> list[int]:
        """Those that have come, in rising order."""
        with self._lock:
            return sorted(self._angles_deg)

    @property
    def memory_bytes(self) -> int:
        """The most that `finish` needs, with the frames. A stack's rows count once one has come."""
        scanner, options = self.scanner, self._options
        rows = scanner.detector_rows or (1 if self._frames is None else self._rows)
        numbers = select_slices(options.slices, scanner.image_slices or rows)
        needed = Demand(scanner, scanner, numbers, options, int(not self._target)).whole_bytes()
        frames = 4 * rows * scanner.views * scanner.detector_cells
        return frames + min(needed, options.memory or needed)

    def add(
        self, frame: ArrayLike, view: int | None = None, angle_deg: float | None = None
    ) -> None:
        """Keep a copy of one frame, [rows, cells] or [cells]. Views may come in any order.

        `view` defaults to the one after the last so far. `angle_deg` replaces the planned angle.
        """
        values = self._as_frame(frame, "a frame")
        view = view if view is None else _checked("view", rules.whole(0), view)
        if angle_deg is not None:
            if self.scanner.view_vectors:
                raise InputError("this scanner gives each view as vectors, so its angles are fixed")
            angle_deg = _checked("angle_deg", rules.NUMBER, angle_deg)
        with self._lock:
            self._require_open()
            view = max(self._angles_deg, default=-1) + 1 if view is None else view
            if view >= self.scanner.views:
                raise InputError(
                    f"this scanner has views 0 to {self.scanner.views - 1}, not {view}"
                )
            if view in self._angles_deg:
                raise InputError(f"view {view} has been added already")
            if self._frames is None:
                self._frames = self._room_for(values)
            if values.shape != self._frames.shape[1:] or not np.can_cast(
                values.dtype, self._frames.dtype, "same_kind" if self._is_real else "safe"
            ):
                raise InputError(
                    f"this frame is {values.dtype} {values.shape}, but the first was "
                    f"{self._frames.dtype} {self._frames.shape[1:]}"
                )
            self._frames[view] = values
            if self._is_bad is not None:
                self._frames[view, self._is_bad] = np.nan
            planned_deg = float(self.scanner.view_angles_deg[view])
            self._angles_deg[view] = planned_deg if angle_deg is None else angle_deg

    def preview(self) -> Floats:
        """A smooth FBP of the views so far, which fills the image's space. It starts as zeros."""
        with self._previewing:
            with self._lock:
                self._require_open()
                frames, angles_deg = self._frames, dict(self._angles_deg)
            if frames is None:
                preview = self._preview or Preview(self.scanner, 1, Options(), self._preview_bin)
            else:
                preview = self._preview = self._preview or self._new_preview(self._rows)
                for view in angles_deg.keys() - preview.views.keys():
                    preview.add(view, np.atleast_2d(frames[view]), angles_deg[view])
            volume = preview.volume()
        is_stack = self.scanner.detector_rows or (frames is not None and frames.ndim == 3)
        return volume if is_stack else volume[0]

    def finish(self) -> Result:
        """All that `reconstruct` gives, for the views that have come. It may be called again."""
        with self._lock:
            self._require_open()
            frames, angles_deg = self._frames, dict(sorted(self._angles_deg.items()))
            self._cancels.append(cancel := threading.Event())
        try:
            if frames is None or len(angles_deg) < 2:
                raise InputError(f"an image needs 2 views or more, and {len(angles_deg)} came")
            views = list(angles_deg)
            scanner = with_true_angles(self.scanner, views, np.array([*angles_deg.values()]))
            layout = "views,slices,cells" if frames.ndim == 3 else "views,cells"
            options = replace(self._options, scanner=scanner, layout=layout)
            data = frames if len(views) == len(frames) else frames[views]
            lost = lost_views_note(views, len(frames))
            return run_job(data, options, self._workers, self._target, self._clock, lost)
        finally:
            self._cancels.remove(cancel)

    def cancel(self) -> None:
        """Make a `finish` that is running raise `concurrent.futures.CancelledError`."""
        for cancel in list(self._cancels):
            cancel.set()

    def _report(self, step: str, share: float) -> None:
        if any(cancel.is_set() for cancel in list(self._cancels)):
            raise CancelledError
        self._shown(step, share)

    @property
    def _rows(self) -> int:
        assert self._frames is not None
        return self._frames[0].size // self.scanner.detector_cells

    @property
    def _is_real(self) -> bool:
        return self._frames is not None and self._frames.dtype.kind == "f"

    def _new_preview(self, rows: int) -> Preview:
        return Preview(self.scanner, rows, self._options, self._preview_bin)

    def _require_open(self) -> None:
        if self._held is None:
            raise InputError("the acquisition is closed; use it inside the with block")

    def _as_frame(self, given: ArrayLike, what: str) -> NDArray[Any]:
        values, rows, cells = as_array(given, what), *self._detector
        is_shaped = values.shape == (rows, cells) if rows else values.shape[-1:] == (cells,)
        is_number = is_numeric(values.dtype) or values.dtype == bool
        if not (is_shaped and is_number and values.size and values.ndim <= 2):
            wanted = f"({rows}, {cells})" if rows else f"({cells},) or (rows, {cells})"
            raise InputError(f"{what} must be numbers of shape {wanted}, got {values.shape}")
        return values

    @property
    def _detector(self) -> tuple[int, int]:
        return self.scanner.detector_rows, self.scanner.detector_cells

    def _room_for(self, first: NDArray[Any]) -> NDArray[Any]:
        """Whatever is wrong with the first frame is said now, and not after the whole scan."""
        options, frame = self._options, np.atleast_2d(first).astype(np.float32)
        is_said = options.intensity or options.line_integrals
        if not is_said and options.flat is None and options.dark is None and frame.max() > THICKEST:
            check_line_integrals(frame, lambda _: None)
        if self._is_bad is not None and self._is_bad.shape != first.shape:
            raise InputError(f"bad_pixels is {self._is_bad.shape}, but a frame is {first.shape}")
        self._preview = self._preview or self._new_preview(len(frame))
        is_kept = first.dtype.kind in "iu" and self._is_bad is None
        return np.zeros((self.scanner.views, *first.shape), first.dtype if is_kept else np.float32)


def lost_views_note(views: list[int], planned: int) -> list[Message]:
    if not (lost := sorted({*range(planned)} - {*views})):
        return []
    text = f"left out {len(lost)} of {planned} views, which never came; the first is view {lost[0]}"
    return [note("views-left-out", text, len(lost) > planned / 10)]


def _checked(name: str, rule: rules.Rule, value: Any) -> Any:
    try:
        return rule(value)
    except ValueError as error:
        raise InputError(f"{name} {error}") from None
