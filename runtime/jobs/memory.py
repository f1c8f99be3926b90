"""The memory that a cone beam's reconstruction may use, and how much it needs."""

import ctypes
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

MB = 10**6
PROCESS_BYTES = 90 * MB  # Python, the libraries, and an open scan that is streamed
_STREAMED_SCAN_BYTES = 45 * MB  # the part of that which opening a scan may take
_FREE_SHARE = 0.9  # the rest is left to the system
_HEAP_ARRAY_BYTES = 2**25  # malloc puts arrays up to this size on its heap, where they leave holes
_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")


class Size(NamedTuple):
    slices: int
    slice_pixels: int
    rows: int
    row_rays: int


class Footprint(NamedTuple):
    """The most that a step holds at once, beside `PROCESS_BYTES`, in float32 copies of each."""

    volumes: float
    projections: float
    heap_holes: float = 0  # the size of a volume, or of the largest array on the heap
    slices: float = 0  # for a network's layers
    rows: float = 0  # for the estimate of noise, which comes before the solve
    fixed_bytes: int = 0

    def bytes_for(self, size: Size) -> int:
        volume_bytes = 4 * size.slices * size.slice_pixels
        row_bytes, slice_bytes = 4 * size.row_rays, 4 * size.slice_pixels
        solving = (
            self.volumes * volume_bytes
            + self.heap_holes * min(volume_bytes, _HEAP_ARRAY_BYTES)
            + self.slices * slice_bytes
            + self.projections * size.rows * row_bytes
        )
        surveying = (self.rows + 2 * size.rows) * row_bytes if self.rows else 0
        return int(max(solving, surveying)) + self.fixed_bytes


# `benchmarks.cone_memory` holds these against real peaks.
LEARNED = Footprint(7.5, 7, heap_holes=4, slices=65, rows=900, fixed_bytes=125 * MB)
CLASSICAL = Footprint(8.5, 8, heap_holes=2, rows=200)
DIRECT = Footprint(3, 4)
BESIDE_GPU = Footprint(4, 6, fixed_bytes=125 * MB)  # with pinned copies of the input and output
READING = Footprint(0, 3)
PREPARING = Footprint(0, 7)  # of one band of rows, on top of reading
CHECKING = Footprint(3, 4)
JACKKNIFE = Footprint(2, 1)  # on top of the method's
IN_FLIGHT = Footprint(2, 2)  # a slab that is with a cluster, and its copy on the network


def default_peak_bytes(voxels: int, rays: int) -> int:
    """Without --memory, a job keeps to this, if slabs can do so at a fair cost."""
    return 10 * 4 * (voxels + rays) + 300 * MB


class Budget:
    """Made before a scan is opened, so that it counts a file which had to be loaded whole."""

    def __init__(self, limit_bytes: int | None) -> None:
        self.is_given, self._limit_bytes = limit_bytes is not None, limit_bytes
        return_freed_memory()  # or a file could grow into it unseen
        self._resident_before = _resident_bytes()

    def measure(self) -> tuple[int, int]:
        """The limit of the whole run, and how much of it is taken before any solve."""
        return_freed_memory()
        grown = _resident_bytes() - self._resident_before
        taken = PROCESS_BYTES + max(0, grown - _STREAMED_SCAN_BYTES)
        return self._limit_bytes or taken + free_bytes(), taken


def free_bytes() -> int:
    """What this process can still take, without swapping or passing a container's limit."""
    free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, KeyError, ValueError):
        free = 1024 * _numbers_in(_PROC / "meminfo")["MemAvailable:"]
    return max(0, int(_FREE_SHARE * min([free, *_free_in_control_groups()])))


def free_bytes_on_gpu() -> int:
    from ihqsp.engine.backends.gpu_memory import free_gpu_bytes

    return int(_FREE_SHARE * free_gpu_bytes())


def return_freed_memory() -> None:
    """The holes that one slab left in the heap would otherwise add to the next slab's peak."""
    with suppress(AttributeError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)


def describe_bytes(count: float) -> str:
    """Rounded up, and as --memory takes it."""
    megabytes = math.ceil(count / MB)
    return f"{megabytes} MB" if megabytes < 10_000 else f"{math.ceil(megabytes / 100) / 10:g} GB"


def _free_in_control_groups() -> Iterator[int]:
    """Containers and batch systems limit a group of processes, or one of the groups above it."""
    with suppress(OSError):
        for line in (_PROC / "self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers:  # version 2
                root, names = _CGROUPS, ("max", "current", "")
            elif "memory" in controllers.split(","):
                root, names = _CGROUPS / "memory", ("limit_in_bytes", "usage_in_bytes", "total_")
            else:
                continue
            for folder in (root / str(one)[1:] for one in (Path(group), *Path(group).parents)):
                with suppress(OSError, KeyError, ValueError):  # no such group here, or no limit
                    limit, used = (int((folder / f"memory.{n}").read_text()) for n in names[:2])
                    counts = _numbers_in(folder / "memory.stat")
                    cached = sum(counts[f"{names[2]}{k}_file"] for k in ("active", "inactive"))
                    yield limit - used + cached


def _resident_bytes() -> int:
    with suppress(OSError):
        return int((_PROC / "self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return 0


def _numbers_in(path: Path) -> dict[str, int]:
    return {words[0]: int(words[1]) for words in map(str.split, path.read_text().splitlines())}
