"""Looks at a scanner's folder again and again, draws the preview, and hands on finished scans."""

import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.runtime.draw.sheet import middle_cuts, save_picture, sheet
from ihqsp.runtime.jobs.identity import digest
from ihqsp.runtime.live.arrivals import Arrival, Written, expected_views
from ihqsp.runtime.live.journal import PREVIEW, Journal
from ihqsp.runtime.live.sources import sources_in
from ihqsp.runtime.options import Options
from ihqsp.runtime.read.picture_folder import role_of

LOOK_EVERY_S = 0.2
Finished = tuple[Arrival, Written, str]  # with a digest of the pictures beside it


class Follower:
    def __init__(self, folder: Path, output: Path, options: Options, journal: Journal) -> None:
        self._folder, self._output, self._options, self._journal = folder, output, options, journal
        self._expected = expected_views(options)
        self._arrivals: dict[str, Arrival] = {}
        self._handed_on: dict[str, tuple[Written, str]] = {}

    def look(self, idle_s: float) -> list[Finished]:
        """The scans that have ended since the last look."""
        finished, arrivals, journal = [], {}, self._journal
        left_out = [self._output, *self._options.input_files]
        for source in sources_in(self._folder, left_out, self._expected):
            name, last = source.name, self._handed_on.get(source.name)
            if last and not journal.has(name, *last):  # it is being solved
                continue
            arrival = self._arrivals.get(name) or Arrival(self._options)
            files = arrival.see(source, journal.finished(name))
            beside = digest([len(one) for one in source.beside if role_of(one) != "data"])
            if arrival.is_leftover or journal.has(name, files, beside):
                continue
            if arrival.read_frames():
                with suppress(InputError):  # the scan's own run will say what is wrong
                    self._draw(arrival)
            if arrival.is_over(idle_s):
                self._handed_on[name] = files, beside
                finished.append((arrival, files, beside))
            else:
                arrivals[name] = arrival
        self._arrivals = arrivals
        return finished

    def follow(self, idle_s: float) -> Iterator[Finished]:
        """For ever. Another thread looks, so the preview goes on while the caller solves a scan."""
        found, stop = SimpleQueue[Finished | BaseException](), threading.Event()

        def keep_looking() -> None:
            try:
                while not stop.wait(LOOK_EVERY_S):
                    with suppress(OSError):  # a file went, or a network's folder is away
                        for finished in self.look(idle_s):
                            found.put(finished)
            except BaseException as error:
                found.put(error)

        thread = threading.Thread(target=keep_looking, daemon=True)
        thread.start()
        try:
            while not isinstance(finished := found.get(), BaseException):
                yield finished
            raise finished
        finally:
            stop.set()
            thread.join()

    def _draw(self, arrival: Arrival) -> None:
        name, count, expected = arrival.source.name, arrival.frames_read, arrival.expected
        title = f"{name}, {count}{f' of {expected}' * bool(expected)} views"
        if preview := arrival.preview:
            scanner = preview.scanner
            panels = middle_cuts(title, preview.volume(), scanner.slice_mm / scanner.pixel_mm or 1)
        else:
            panels = middle_cuts(
                f"{title}; the last frame", np.array([arrival.last_frame], np.float32)
            )
        save_picture(self._output / PREVIEW, sheet(panels))
        self._journal.set_arriving({"name": name, "frames": count, "expected": expected or None})
