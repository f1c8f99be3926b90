"""The finished part of a volume, on disk, in a state that survives being stopped at any moment.

`OUTPUT.partial` holds the slices as float32, after a blank the size of a .npy header.
`OUTPUT.partial.log` is JSON lines: the job's identity, then an entry for each finished block.
"""

import json
import os
import shutil
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np

from ihqsp.engine.atomic import real_path, remove_leftovers, write_errors
from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.runtime.write.formats import npy, write_images
from ihqsp.runtime.write.images import Images
from ihqsp.runtime.write.targets import Target

FORMAT = "ihqsp-partial"
FORMAT_VERSION = 2
START_AGAIN = "Leave out --resume to start again."
Entry = dict[str, Any]  # what a later run must know of a finished block


class Spool:
    """Takes blocks in order and reads back as a stack. Unless discarded, it stays on disk.

    The caller has claimed the output.
    """

    def __init__(self, output: Path, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.slices_done, self.entries = 0, list[Entry]()  # those of an earlier run
        self._output = output
        self.path = partial_path(output)
        self.log_path = self.path.with_name(f"{self.path.name}.log")
        self._header = npy.header(shape)
        self._slice_bytes = 4 * shape[1] * shape[2]

    def __enter__(self) -> Self:
        with write_errors(self._output), ExitStack() as files:
            # Unbuffered, so that a full disk is met in a write and never again in a close.
            self._log = files.enter_context(self.log_path.open("a+b", buffering=0))
            self._data = files.enter_context(self.path.open("a+b", buffering=0))
            self._files = files.pop_all()
        remove_leftovers(self._output)
        return self

    def __exit__(self, *exception: object) -> None:
        if self.is_empty():
            self.discard()
        self._files.close()

    def is_empty(self) -> bool:
        return os.fstat(self._data.fileno()).st_size <= len(self._header)

    def start(self, identity: dict[str, Any]) -> None:
        """Begin at the first slice, whatever was there."""
        with write_errors(self._output):
            self._log.truncate(0)
            self._data.truncate(0)
            self._check_room()
            self._write_line({"format": FORMAT, "format_version": FORMAT_VERSION, **identity})
            _write_all(self._data.fileno(), bytes(len(self._header)))

    def resume(self, identity: dict[str, Any]) -> None:
        """Keep the blocks that are intact."""
        with write_errors(self._output), self.path.open("rb") as data:
            first, *lines = self.log_path.read_bytes().splitlines(keepends=True) or [b""]
            self._check_identity(first, identity)
            data.seek(len(self._header))
            log_bytes = len(first)
            for line in lines:
                match _parse(line):
                    case {"slices": int(count), "entry": dict(entry), "crc": stored} if (
                        0 < count <= self.shape[0] - self.slices_done
                        and self._crc_of_next(data, count, entry) == stored
                    ):
                        self.entries.append(entry)
                        self.slices_done += count
                        log_bytes += len(line)
                    case _:
                        break  # the stop came in the middle of this block
            self._log.truncate(log_bytes)
            self._data.truncate(len(self._header) + self.slices_done * self._slice_bytes)
            self._check_room()

    def append(self, images: Floats, entry: Entry) -> None:
        stored = np.ascontiguousarray(images, "<f4").data.cast("B")
        with write_errors(self._output):
            _write_all(self._data.fileno(), stored)
            checksum = zlib.crc32(stored, _crc_of(entry))
            self._write_line({"slices": len(images), "entry": entry, "crc": checksum})
        self.slices_done += len(images)

    @property
    def slices(self) -> Self:
        return self

    def __iter__(self) -> Iterator[Floats]:
        """Through the open file, which outlives its name."""
        for index in range(self.shape[0]):
            offset = len(self._header) + index * self._slice_bytes
            stored = os.pread(self._data.fileno(), self._slice_bytes, offset)
            yield np.frombuffer(stored, "<f4").reshape(self.shape[1:])

    def __array__(self, dtype: object = None, copy: object = None) -> Floats:
        """A read-only map, which outlives the file's name."""
        return np.memmap(self._data, "<f4", "r", len(self._header), self.shape)

    def write(self, target: Target, images: Images) -> None:
        if target.format.name == "npy" and images.water_per_mm is None:
            self._become_npy(npy.trailer(images))
        else:
            write_images(target.path, images, target.format.name)
        self.discard()

    def _become_npy(self, trailer: bytes) -> None:
        """Turn into the output without a copy. Only now can a reader take it for an array."""
        with write_errors(self._output):
            _write_all(self._data.fileno(), trailer)
            with self.path.open("r+b") as data:
                data.write(self._header)
                data.flush()
                os.fsync(data)
            self.path.replace(real_path(self._output))

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)
        self.log_path.unlink(missing_ok=True)

    def _crc_of_next(self, data: BinaryIO, count: int, entry: Entry) -> int:
        """Slice by slice, since a slab of an earlier run may not fit in this one's memory."""
        checksum = _crc_of(entry)
        for _ in range(count):
            checksum = zlib.crc32(data.read(self._slice_bytes), checksum)
        return checksum

    def _write_line(self, record: dict[str, Any]) -> None:
        _write_all(self._log.fileno(), json.dumps(record).encode() + b"\n")

    def _check_room(self) -> None:
        needed = (self.shape[0] - self.slices_done) * self._slice_bytes
        disk = shutil.disk_usage(self.path.parent)
        if disk.total and needed > disk.free:  # some network mounts report no size at all
            raise InputError(
                f"cannot write {self._output}: it needs {needed / 1e6:,.0f} MB and the disk has "
                f"{disk.free / 1e6:,.0f} MB free. Make room there or choose another place."
            )

    def _check_identity(self, line: bytes, identity: dict[str, Any]) -> None:
        match stored := _parse(line):
            case {"format": name, "format_version": int(version)} if name == FORMAT:
                if version > FORMAT_VERSION:
                    raise InputError(
                        f"cannot resume: {self.log_path} is from a newer ihqsp (format {version}; "
                        f"this one reads {FORMAT_VERSION}). {START_AGAIN}"
                    )
            case _:
                raise InputError(f"cannot resume: {self.log_path} is damaged. {START_AGAIN}")
        # Through JSON and back, so that a tuple equals the list that it was stored as.
        current = json.loads(json.dumps(identity))
        if changed := [name for name, value in current.items() if stored.get(name) != value]:
            raise InputError(
                f"cannot resume {self._output}: it was begun with other {', '.join(changed)}. "
                f"Repeat the first command exactly. {START_AGAIN}"
            )


def partial_path(output: Path) -> Path:
    return Path(f"{real_path(output)}.partial")


def _crc_of(entry: Entry) -> int:
    return zlib.crc32(json.dumps(entry).encode())


def _parse(line: bytes) -> Any:
    try:
        return json.loads(line) if line.endswith(b"\n") else None
    except ValueError:
        return None


def _write_all(descriptor: int, data: bytes | memoryview) -> None:
    """A nearly full disk takes part of a write without complaint; the next write then fails."""
    rest = memoryview(data)
    while rest:
        rest = rest[os.write(descriptor, rest) :]
