"""The page of a scan: its settings, the thread that draws them, and the whole job."""

import itertools
import math
import os
import shlex
import threading
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import fields, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.estimate.rays import axis_cell
from ihqsp.runtime.jobs.region import Region
from ihqsp.runtime.jobs.workers import LocalWorkers
from ihqsp.runtime.methods import METHODS, MODULES
from ihqsp.runtime.options import CORRECTIONS, Options, ScanOptions, SolverOptions
from ihqsp.runtime.pipeline import open_job, run
from ihqsp.runtime.prepare.binning import unbinned_place
from ihqsp.runtime.prepare.coarser import binned_place
from ihqsp.runtime.read.metadata import given_fields
from ihqsp.runtime.scan.inspection import inspect_scan
from ihqsp.runtime.viewer.advice import advice_in, caption_of
from ihqsp.runtime.viewer.images import Images
from ihqsp.runtime.viewer.pages import State
from ihqsp.runtime.write.scanner_template import write_template
from ihqsp.runtime.write.targets import plan_targets

# None of these names a file, so the page can reach only what the command was given.
_CONTROLS = """center roll reverse every views bin layout method strength detail remove_rings
beam_hardening metal align no_repair skip intensity line_integrals region slices"""
CONTROLS = _CONTROLS.split()
_IN_THE_SCANNER_FILE = "reverse", "image_size", "angles"  # flags that a saved scanner replaces


class TuningPage:
    def __init__(self, source: Path, options: Options, folder: Path) -> None:
        """It writes only new files, and only into `folder`."""
        self._source, self._folder, self._given = source, folder, options
        self._stem = source.resolve().name if source.is_dir() else source.stem
        self._fields: dict[str, Any] = {}  # of the scanner, which no file has yet
        self._first_given, self._chosen_output = options, ""
        self._images = Images(source, self._options(), None)
        self._slice: int | None = None
        self._shows_uncertainty = self._is_closed = False
        self._busy: State | None = {"step": "open", "share": 0}
        self._job: State | None = None
        self._job_stop, self._changed = threading.Event(), threading.Condition()
        self._threads = [threading.Thread(target=self._draw, daemon=True)]
        self._threads[0].start()

    def _options(self, **changes: Any) -> Options:
        """Without what the method does not take, which stays set for the next method."""
        options = replace(self._given, **changes)
        idle: dict[str, Any] = {"strength": 1, "detail": None, "model": None, "backend": "auto"}
        takes = MODULES[options.method].OPTIONS
        idle = {name: value for name, value in idle.items() if name not in takes}
        idle |= {} if "solver" in takes else vars(SolverOptions())
        idle |= {"scanner": given_fields(options) | self._fields} if self._fields else {}
        return replace(options, **idle)

    def state(self) -> State:
        images, given = self._images, self._given
        settings, scan = {name: getattr(given, name) for name in CONTROLS}, images.reading.scan
        scanner = None if scan is None else scan.output_scanner

        def described(text: str, is_warning: bool) -> State:
            advice = advice_in(text, settings, scanner) if is_warning else ()
            buttons = [{"caption": caption_of(changes), "changes": changes} for changes in advice]
            return {"text": text, "is_warning": is_warning, "advice": buttons}

        messages = [described(f"error: {images.error}", True)] if images.error else []
        if self._shows_uncertainty and images.why_no_uncertainty:
            messages += [described(images.why_no_uncertainty, True)]
        messages += [
            described(one, one.is_warning or one.code in _ADVISING) for one in images.messages
        ]
        grid: State | None = None
        if scan is not None and scanner:
            grid = {"shape": (len(scan.slice_numbers), *scanner.image_shape[-2:]), "unit": "1/mm"}
            grid |= {
                "pixel_mm": scanner.pixel_mm,
                "slice_mm": scan.slice_spacing_mm or scanner.pixel_mm,
                "water": given.water,
            }
            grid |= {"axis_cell": axis_cell(scanner), "roll_deg": scan.roll_deg}
            grid |= {"has_frames": bool(scanner.detector_rows)}
            with suppress(InputError):
                region = Region.parse(given.region, scanner.image_size)
                grid["region"] = given.region and [[one.start, one.stop] for one in region]
        return {
            "kind": "scan",
            "name": self._source.resolve().name,
            "settings": settings,
            "choices": {
                "method": METHODS,
                "skip": CORRECTIONS,
                "takes": MODULES[given.method].OPTIONS,
            },
            "skipped": [name for name in CORRECTIONS if not given.corrects(name)],
            "grid": grid,
            "layers": {name: layer.describe() for name, layer in images.layers.items()},
            "messages": messages,
            "residual": grid and self._residual(images, grid["shape"][0]),
            "busy": self._busy,
            "job": self._job,
            "command": self._command(),
            "output": self._output,
            "scanner_file": self._scanner_name,
            "needs_saving": bool(self._fields),
        }

    def _residual(self, images: Images, count: int) -> str | None:
        """The seen slice's if it was solved alone, or else the figure that the job would print."""
        seen = count // 2 if self._slice is None else self._slice
        whose = "" if seen in images.residuals else " for the volume"
        value = images.residuals.get(None if whose else seen)
        return f"residual {value:.2%}{whose}" if value and math.isfinite(value) else None

    def cut(self, layer: str, axis: int, index: int) -> Floats | None:
        found = self._images.layers.get(layer)
        return found.cut(axis, index) if found else None

    def act(self, action: str, given: dict[str, Any]) -> None:
        if action == "set":
            self._set(given)
        elif action == "look":
            if not isinstance(number := given.get("slice"), int | None) or (number or 0) < 0:
                raise InputError("the slice must be a whole number")
            with self._changed:
                self._slice, self._shows_uncertainty = number, bool(given.get("uncertainty"))
                self._changed.notify()
        elif action == "save":
            self._save_scanner(self._new_path(given.get("name")))
        elif action == "reset":
            with self._changed:
                self._given, self._fields = self._first_given, {}
                self._renew()
        elif action == "run":
            self._start_job()
        elif action == "stop":
            self._job_stop.set()
        else:
            raise InputError(f"there is no action {action!r}")

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify()
        self._job_stop.set()
        for thread in self._threads:
            thread.join()

    def _set(self, changes: dict[str, Any]) -> None:
        if "output" in changes:
            name = changes.pop("output")
            self._chosen_output = name and self._new_path(name).name
        scanner = changes.pop("scanner", {})
        if changes.keys() - {*CONTROLS} or not isinstance(scanner, dict):
            raise InputError("the page cannot change that option")
        changes |= {name: None for name, value in changes.items() if value == ""}
        given = replace(self._given, **changes)
        if given.bin != self._given.bin:  # the axis counts binned cells, and the region pixels
            center = given.center
            if isinstance(center, float) and "center" not in changes:
                center = round(binned_place(unbinned_place(center, self._given.bin), given.bin), 3)
            given = replace(given, center=center, region=changes.get("region"))
        if given.region and (scan := self._images.reading.scan) is not None:
            Region.parse(given.region, scan.output_scanner.image_size)
        with self._changed:
            self._given, self._fields = given, self._fields | scanner
            self._renew()

    def _renew(self) -> None:
        images = Images(self._source, self._options(), self._images)
        if images.options != self._images.options or self._images.error:
            self._images, self._busy = images, {"step": "open", "share": 0}
            self._changed.notify()

    def _draw(self) -> None:
        workers_for = lru_cache(maxsize=2)(lambda options: LocalWorkers(options, Clock()))

        def wanted() -> Any:
            images = self._images
            task = (
                None if self._is_closed else images.next_task(self._slice, self._shows_uncertainty)
            )
            return task and (images, task, self._slice, self._shows_uncertainty)

        def progress(step: str, share: float) -> None:
            # The slice that is seen goes first, unless this task has just made it.
            now = wanted()
            is_overtaken = now and now[2:] != work[2:] and now[1] != task and now[1][1] is not None
            if self._is_closed or self._images is not images or is_overtaken:
                raise CancelledError
            self._busy = {"step": _STEPS.get((task[0], task[1] is None), step), "share": share}

        reading = self._images.reading  # the last that this thread has used
        while True:
            with self._changed:
                while not (work := wanted()) and not self._is_closed:
                    self._busy = None
                    self._changed.wait()
            if reading.scan is not None and (self._is_closed or work[0].reading is not reading):
                reading.scan.close()
            if self._is_closed:
                return
            images, task = work[:2]
            reading = images.reading
            try:
                with suppress(CancelledError):
                    images.make(task, progress, workers_for)
            except Exception as error:  # a fault of our own must not leave the page waiting
                images.error = f"{type(error).__name__}: {error}"

    @property
    def _scanner_name(self) -> str:
        return self._free_name("scanner.toml")

    @property
    def _output(self) -> str:
        return self._chosen_output or self._free_name("image.npy")

    def _free_name(self, ending: str) -> str:
        names = (
            f"{self._stem}{f'_{count}' * (count > 1)}_{ending}" for count in itertools.count(1)
        )
        return next(name for name in names if not os.path.lexists(self._folder / name))

    def _job_options(self) -> Options:
        """With the strength that the page has found, as the job may sample another slice."""
        found = self._images.strength if self._given.strength == "auto" else None
        output = str(self._folder / self._output)
        return self._options(output=output, strength=found or self._given.strength)

    def _new_path(self, name: object) -> Path:
        if not isinstance(name, str) or name != Path(name).name or name[:1] in "." or "\0" in name:
            raise InputError(
                f"give a file's name with no folder. It goes into {self._folder.resolve()}"
            )
        return self._folder / name

    def _require_unused(self, path: Path) -> None:
        if os.path.lexists(path):
            raise InputError(f"{path} exists, and the page replaces no file; choose another name")

    def _save_scanner(self, path: Path) -> None:
        """From then on, the file stands in for the flags that it holds."""
        if path.suffix != ".toml":
            raise InputError("a scanner file's name should end in .toml")
        self._require_unused(path)
        found = inspect_scan(
            self._source, ScanOptions.part_of(self._options()), lambda _: None, Clock()
        )
        if found.error or found.missing:
            raise found.error or InputError(f"the geometry lacks {found.missing[0]}")
        found.paths = [one for one in found.paths if one != path]
        write_template(path, found)
        if not (self._job and self._job["is_running"]):
            self._job = {"is_running": False, "text": f"wrote {path}", "share": 1}
        held: dict[str, Any] = dict.fromkeys(_IN_THE_SCANNER_FILE)
        held |= {} if "center_offset_cells" in found.left_open else {"center": None}
        held |= {"roll": found.roll_deg} if found.roll_deg else {}
        with self._changed:
            self._given, self._fields = replace(self._given, scanner=path, **held), {}
            self._renew()

    def _command(self) -> str:
        options = self._job_options()
        if self._fields:
            held: dict[str, Any] = dict.fromkeys((*_IN_THE_SCANNER_FILE, "center"))
            options = replace(options, scanner=self._folder / self._scanner_name, **held)
        source = str(self._source)
        words = ["ihqsp-infer", f"./{source}" if source.startswith("-") else source]
        for one in sorted(fields(options), key=lambda one: one.name == "output"):
            if (value := getattr(options, one.name)) != one.default:
                flag = one.metadata.get("flags", [f"--{one.name.replace('_', '-')}"])[0]
                text = ",".join(map(str, value)) if one.name == "shape" else _as_word(value)
                if value is True:
                    words.append(flag)
                elif one.name == "window":
                    words += [flag, *map(_as_word, value)]
                else:
                    words += [f"{flag}={text}"] if text.startswith("-") else [flag, text]
        return shlex.join(words)

    def _start_job(self) -> None:
        if self._job and self._job["is_running"]:
            raise InputError("a job is running; stop it first")
        self._require_unused(path := self._folder / self._output)
        options = self._job_options()
        (target,) = plan_targets([self._source], options)

        def progress(step: str, share: float) -> None:
            if self._job_stop.is_set():
                raise CancelledError("it was stopped")
            self._job = {"is_running": True, "text": step, "share": share}

        def work() -> None:
            clock = Clock(progress)
            workers = LocalWorkers(options.method_options, clock)
            try:
                with open_job(self._source, options, workers, target, lambda _: None, clock) as job:
                    result = run(job[1](), options, target, keeps_image=False)
                summary = result.describe(f"{clock.elapsed_s:.1f} s")
                text = "\n".join(
                    [f"wrote {path}: {summary}", *(m for m in result.messages if m.is_warning)]
                )
            except Exception as error:
                text = f"nothing was written: {str(error) or type(error).__name__}"
            self._job = {"is_running": False, "text": text, "share": 1}

        self._job_stop.clear()
        progress("start", 0)
        self._threads.append(threading.Thread(target=work, daemon=True))
        self._threads[-1].start()


_ADVISING = "beam-hardening", "cupping", "metal-seen"  # notes that advise as warnings do
_STEPS = {
    ("fbp", False): "FBP of this slice",
    ("result", False): "refining this slice",
    ("uncertainty", False): "uncertainty",
    ("fbp", True): "FBP of the volume",
    ("result", True): "refining the volume",
}


def _as_word(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)
