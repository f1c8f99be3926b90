"""What the server shows: here a finished image, or the folder of `ihqsp watch`."""

import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Protocol

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.runtime.live.journal import PREVIEW, read_journal
from ihqsp.runtime.viewer.layers import Layer, every_nth
from ihqsp.runtime.viewer.stored import open_stored
from ihqsp.runtime.write.record import Record, as_text, read_record

State = dict[str, Any]
_MOST_VOXELS = 2**27  # that are kept for the cuts across the slices


class Page(Protocol):
    def state(self) -> State:
        """All that the page shows but the pixels. It returns at once."""

    def cut(self, layer: str, axis: int, index: int) -> Floats | None:
        """None while it is not known."""

    def act(self, action: str, given: dict[str, Any]) -> None:
        """What a control asks for. It raises `InputError` for the page to show."""

    def close(self) -> None: ...


class ImagePage:
    def __init__(self, path: Path, record: Record) -> None:
        self._path, self._record, self._lock = path, record, threading.Lock()
        with ExitStack() as resources:
            stored = self._stored = open_stored(path, record, resources)
            shape = stored.count, *stored.read(0).shape
            self._layer = Layer(shape, every_nth(shape, _MOST_VOXELS), self._read)
            numbers = range(0, stored.count, self._layer.step)
            self._layer.put(numbers, map(stored.read, numbers))
            self._resources = resources.pop_all()

    def _read(self, index: int) -> Floats:
        with self._lock:
            return self._stored.read(index)

    def state(self) -> State:
        pixel_mm = self._record["scanner"]["pixel_mm"]
        return {
            "kind": "image",
            "name": self._path.name,
            "grid": {"shape": self._layer.shape, "pixel_mm": pixel_mm, "unit": self._stored.unit}
            | {"slice_mm": self._stored.slice_mm or pixel_mm},
            "layers": {"result": self._layer.describe()},
            "messages": self._record["messages"],
            "record": as_text(self._record),
        }

    def cut(self, layer: str, axis: int, index: int) -> Floats | None:
        return self._layer.cut(axis, index) if layer == "result" else None

    def act(self, action: str, given: dict[str, Any]) -> None:
        raise InputError("a finished image has no settings")

    def close(self) -> None:
        with self._lock:
            self._resources.close()


class WatchPage:
    """It shows the newest image, until the user picks one."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._picked = folder, ""
        self._opened: tuple[object, ImagePage | None, str] = None, None, ""  # stamp, page, error
        self._opening: threading.Thread | None = None
        read_journal(folder)

    def state(self) -> State:
        journal = read_journal(self._folder)
        scans = [
            {"name": name, "error": one.get("error")} for name, one in journal["scans"].items()
        ]
        done = {name: one for name, one in journal["scans"].items() if one.get("output")}
        name = self._picked if self._picked in done else next(reversed(done), "")
        stamp = name and (name, done[name]["files"])
        if name and stamp != self._opened[0] and not (self._opening and self._opening.is_alive()):
            self._opening = threading.Thread(target=self._open, args=(stamp, done[name]["output"]))
            self._opening.start()
        _, page, error = self._opened
        picture = None
        with suppress(OSError):
            picture = str((self._folder / PREVIEW).stat().st_mtime_ns)
        following = {
            "scans": scans,
            "shown": name,
            "arriving": journal["arriving"],
            "picture": picture,
        }
        state = page.state() if page else {"layers": {}, "messages": [], "error": error or None}
        return state | {"kind": "watch", "name": self._folder.resolve().name, "watch": following}

    def _open(self, stamp: object, output: str) -> None:
        page, error, path = None, "", self._folder / Path(str(output)).name
        try:
            if path.is_symlink() or not (record := read_record(path)):
                raise InputError(f"{path.name} is no longer there")
            page = ImagePage(path, record)
        except InputError as problem:
            error = str(problem)
        earlier, self._opened = self._opened[1], (stamp, page, error)
        if earlier:
            earlier.close()

    def picture(self) -> bytes:
        path = self._folder / PREVIEW
        return path.read_bytes() if path.is_file() and not path.is_symlink() else b""

    def cut(self, layer: str, axis: int, index: int) -> Floats | None:
        return page.cut(layer, axis, index) if (page := self._opened[1]) else None

    def act(self, action: str, given: dict[str, Any]) -> None:
        if action != "show":
            raise InputError("a watched folder has no settings")
        self._picked = str(given.get("name"))

    def close(self) -> None:
        if self._opening:
            self._opening.join()
        if page := self._opened[1]:
            page.close()
