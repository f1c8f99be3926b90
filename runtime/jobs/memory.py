"""The memory that a reconstruction may use, and how much it needs."""

import ctypes
import itertools
import math
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ihqsp.engine.native import thread_count

MB = 10**6
PROCESS_BYTES = 90 * MB  # Python, the libraries, and an open scan that is streamed
_STREAMED_SCAN_BYTES = 45 * MB  # the part of that which opening a scan may take
_FREE_SHARE = 0.9  # the rest is left to the system
_HEAP_ARRAY_BYTES = 2**25  # malloc puts arrays up to this size on its heap, where they leave holes
_ADDRESS_BYTES_PER_THREAD = 75 * MB  # its stack and its malloc arena, which `ulimit -v` counts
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
LEARNED = Footprint(7.5, 7.5, heap_holes=4, slices=65, rows=900, fixed_bytes=125 * MB)
CLASSICAL = Footprint(8.5, 8, heap_holes=2, rows=200)
DIRECT = Footprint(3, 4)
# A stack's slices are solved a few at a time.
LEARNED_STACK = Footprint(3, 3, slices=30, rows=32, fixed_bytes=175 * MB)
OTHER_STACK = Footprint(3, 3, slices=8, rows=24)
BESIDE_GPU = Footprint(4, 6, fixed_bytes=125 * MB)  # with pinned copies of the input and output
READING = Footprint(0, 3)
PREPARING = Footprint(0, 7)  # of one band of rows, on top of reading
CHECKING = Footprint(3, 4)
WEIGHING = Footprint(0, 22)  # on top of the method's
JACKKNIFE = Footprint(2, 1)  # on top of the method's
IN_FLIGHT = Footprint(2, 2)  # a slab that is with a cluster, and its copy on the network


def default_peak_bytes(voxels: int, rays: int) -> int:
    """Without --memory, a job keeps to this, if slabs can do so at a fair cost."""
    return 10 * 4 * (voxels + rays) + 300 * MB


class Meter:
    """Counts what this process has taken since now."""

    def __init__(self) -> None:
        return_freed_memory()  # or a file could grow into it unseen
        self._resident_before = _used_bytes()[1]

    def taken_bytes(self) -> int:
        return_freed_memory()
        grown = _used_bytes()[1] - self._resident_before
        return PROCESS_BYTES + max(0, grown - _STREAMED_SCAN_BYTES)


def free_bytes(threads: int | None = None) -> int:
    """What this process can still take, without swapping or passing a limit."""
    return min(free_by_pool(threads).values())


def free_by_pool(threads: int | None = None) -> dict[str, int]:
    """The same under each limit. Processes of one host share a pool if its name is the same."""
    free = {"host": os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")}
    with suppress(OSError, KeyError, ValueError):
        free["host"] = 1024 * _numbers_in(_PROC / "meminfo")["MemAvailable:"]
    free |= _free_in_control_groups()
    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        spare = limit - _used_bytes()[0]
        # Where space is short, threads share their arenas.
        reserved = min(_ADDRESS_BYTES_PER_THREAD * (thread_count(threads) - 1), spare // 2)
        free[f"process {os.getpid()}"] = spare - reserved
    return {pool: max(0, int(_FREE_SHARE * count)) for pool, count in free.items()}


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


def _free_in_control_groups() -> Iterator[tuple[str, int]]:
    """Containers and batch systems limit a group of processes, or one of the groups above it."""
    with suppress(OSError):
        for line in (_PROC / "self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers:  # version 2, which slows a group to a crawl past `high`
                root, limits, usage, prefix = _CGROUPS, ["max", "high"], "current", ""
            elif "memory" in controllers.split(","):
                root, limits = _CGROUPS / "memory", ["limit_in_bytes"]
                usage, prefix = "usage_in_bytes", "total_"
            else:
                continue
            folders = (root / str(one)[1:] for one in (Path(group), *Path(group).parents))
            for folder, name in itertools.product(folders, limits):
                with suppress(OSError, KeyError, ValueError):  # no such group here, or no limit
                    limit, used = (int((folder / f"memory.{n}").read_text()) for n in (name, usage))
                    counts = _numbers_in(folder / "memory.stat")
                    cached = sum(counts[f"{prefix}{k}_file"] for k in ("active", "inactive"))
                    yield f"group {folder.stat().st_ino} {name}", limit - used + cached


def _used_bytes() -> list[int]:
    """Of address space, and of memory."""
    with suppress(OSError):
        pages = (_PROC / "self/statm").read_text().split()[:2]
        return [int(count) * os.sysconf("SC_PAGE_SIZE") for count in pages]
    return [0, 0]


def _numbers_in(path: Path) -> dict[str, int]:
    return {words[0]: int(words[1]) for words in map(str.split, path.read_text().splitlines())}
