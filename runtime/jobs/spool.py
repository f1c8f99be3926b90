"""The finished part of a volume, on disk, in a state that survives being stopped at any moment.

`OUTPUT.partial` holds the slices as float32, after a blank the size of a .npy header.
`OUTPUT.partial.log` is JSON lines: the job's identity, then the checksums of each finished chunk.
"""

import fcntl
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
from ihqsp.runtime.write.formats import npy

FORMAT = "ihqsp-partial"
FORMAT_VERSION = 1
START_AGAIN = "Leave out --resume to start again."


class Spool:
    """Takes chunks in order and reads back as a stack. Unless discarded, it stays on disk."""

    def __init__(self, output: Path, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.slices_done = 0
        self._output = output
        self.path = partial_path(output)
        self.log_path = self.path.with_name(f"{self.path.name}.log")
        self._header = npy.header(shape)
        self._slice_bytes = 4 * shape[1] * shape[2]

    def __enter__(self) -> Self:
        with write_errors(self._output), ExitStack() as files:
            # Unbuffered, so that a full disk is met in a write and never again in a close.
            self._log = files.enter_context(self.log_path.open("a+b", buffering=0))
            try:
                fcntl.flock(self._log, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"another run is writing {self._output}. Wait for it, or choose another name."
                ) from None
            except OSError:
                pass  # some cluster file systems have no locks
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

    def resume(self, identity: dict[str, Any]) -> list[int]:
        """Keep the chunks that are intact, and return the checksums of their sinograms."""
        with write_errors(self._output), self.path.open("rb") as data:
            first, *lines = self.log_path.read_bytes().splitlines(keepends=True) or [b""]
            self._check_identity(first, identity)
            data.seek(len(self._header))
            checksums, log_bytes = [], len(first)
            for line in lines:
                match _parse(line):
                    case {"slices": int(count), "sinograms": int(checksum), "images": stored} if (
                        0 < count <= self.shape[0] - self.slices_done
                        and self._crc_of_next(data, count) == stored
                    ):
                        checksums.append(checksum)
                        self.slices_done += count
                        log_bytes += len(line)
                    case _:
                        break  # the stop came in the middle of this chunk
            self._log.truncate(log_bytes)
            self._data.truncate(len(self._header) + self.slices_done * self._slice_bytes)
            self._check_room()
        return checksums

    def append(self, sinograms: Floats, images: Floats) -> None:
        images = np.ascontiguousarray(images, "<f4")
        with write_errors(self._output):
            _write_all(self._data.fileno(), images.data.cast("B"))
            self._write_line(
                {"slices": len(images), "sinograms": crc(sinograms), "images": crc(images)}
            )
        self.slices_done += len(images)

    def require_same(self, sinograms: Floats, checksum: int) -> None:
        if crc(sinograms) != checksum:
            raise InputError(f"cannot resume: the input's data have changed. {START_AGAIN}")

    def is_blank(self, index: int) -> bool:
        """Whether a finished slice was unusable. It is then all NaN, so one pixel tells."""
        offset = len(self._header) + index * self._slice_bytes
        return bool(np.isnan(np.frombuffer(os.pread(self._data.fileno(), 4, offset), "<f4")[0]))

    def __iter__(self) -> Iterator[Floats]:
        """Through the open file, which outlives its name."""
        for index in range(self.shape[0]):
            offset = len(self._header) + index * self._slice_bytes
            stored = os.pread(self._data.fileno(), self._slice_bytes, offset)
            yield np.frombuffer(stored, "<f4").reshape(self.shape[1:])

    def __array__(self, dtype: object = None, copy: object = None) -> Floats:
        """A read-only map, which outlives the file's name."""
        return np.memmap(self._data, "<f4", "r", len(self._header), self.shape)

    def become_npy(self, trailer: bytes) -> None:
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

    def _crc_of_next(self, data: BinaryIO, count: int) -> int:
        """Slice by slice, since a slab of an earlier run may not fit in this one's memory."""
        checksum = 0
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


def crc(stack: Floats) -> int:
    return zlib.crc32(np.ascontiguousarray(stack).data)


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
