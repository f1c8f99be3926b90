import numpy as np
import pytest

from ihqsp.engine.errors import InputError
from ihqsp.runtime.jobs import memory
from ihqsp.runtime.options import Options

GB = 10**9


@pytest.mark.parametrize(
    ("given", "expected"),
    [("8G", 8 * GB), ("1.5 gb", 1.5 * GB), ("500M", GB / 2), ("2GiB", 2**31), (3e9, 3 * GB)],
)
def test_a_size_is_read_with_its_unit(given, expected):
    assert Options(memory=given).memory == expected


@pytest.mark.parametrize("given", ["8", 8, "-1G", "much", "G", "nanG", "8X", True])
def test_a_size_without_sense_is_refused(given):
    with pytest.raises(InputError, match="such as 500M or 8G"):
        Options(memory=given)


@pytest.mark.parametrize(
    ("groups", "files", "free_gb"),
    [
        ("0::/", {"memory.max": "max", "memory.current": GB}, 20),
        (
            "0::/job/step",
            {
                "job/step/memory.max": "max",
                "job/memory.max": 4 * GB,
                "job/memory.current": 3 * GB,
                "job/memory.stat": f"anon 5\nactive_file {GB}\ninactive_file {GB}",
            },
            3,
        ),
        (
            "0::/",
            {
                "memory.max": 8 * GB,
                "memory.high": 3 * GB,
                "memory.current": GB,
                "memory.stat": "active_file 0\ninactive_file 0",
            },
            2,
        ),
        (
            "5:cpu:/a\n4:memory:/docker/hidden",  # a container sees its own group as the root
            {
                "memory/memory.limit_in_bytes": 2 * GB,
                "memory/memory.usage_in_bytes": GB,
                "memory/memory.stat": "total_active_file 0\ntotal_inactive_file 0",
            },
            1,
        ),
    ],
)
def test_free_memory_respects_a_container(groups, files, free_gb, tmp_path, monkeypatch):
    files = {"self/cgroup": groups, "meminfo": f"MemAvailable: {20 * GB // 1024} kB", **files}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.free_bytes() == pytest.approx(0.9 * free_gb * GB)


@pytest.mark.parametrize(("threads", "free_mb"), [(1, 500), (3, 350), (128, 250)])
def test_a_limit_on_address_space_counts(monkeypatch, threads, free_mb):
    used = memory._used_bytes()[0]
    monkeypatch.setattr(memory.resource, "getrlimit", lambda _: (used + 500 * memory.MB, -1))
    assert memory.free_bytes(threads) == pytest.approx(0.9 * free_mb * memory.MB, rel=0.05)


def test_the_meter_counts_a_file_that_was_loaded_whole():
    meter = memory.Meter()
    assert meter.taken_bytes() == memory.PROCESS_BYTES
    loaded = np.ones(200 * memory.MB, np.uint8)
    assert meter.taken_bytes() > loaded.nbytes
