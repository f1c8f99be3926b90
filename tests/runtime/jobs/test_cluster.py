"""A real Dask cluster, on loopback only."""

import os
import signal
import socket
from pathlib import Path

import numpy as np
import pytest

from ihqsp.runtime.clock import Clock
from ihqsp.runtime.jobs import cluster as cluster_module
from ihqsp.runtime.jobs.spool import Spool
from ihqsp.runtime.jobs.workers import BlockScan
from ihqsp.runtime.methods import model_path
from ihqsp.runtime.options import MethodOptions
from tests.runtime import small_cone
from tests.small_scan import SCANNER, disc_stack, disc_value, infer, names_in, tilted_stack

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
pytestmark = pytest.mark.usefixtures("scan_folder")

# Idle, Dask watches itself so often that a busy test machine has no time left for the work.
QUIET_DASK = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "5s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.system-monitor.gil.enabled": False,
}


@pytest.fixture(scope="module", autouse=True)
def _patience():
    with dask.config.set(QUIET_DASK), pytest.MonkeyPatch.context() as patch:
        patch.setattr(cluster_module, "CONNECT_TIMEOUT_S", 60)
        yield


def local_cluster(workers):
    return distributed.LocalCluster(
        host="127.0.0.1",
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=0,
        dashboard_address=None,
        # Even with no dashboard the scheduler serves status pages; keep them off its fixed port.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("workers"))  # where the user's files are not
        cluster = local_cluster(2)
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def test_the_result_equals_the_local_one_with_one_load_a_worker(client):
    def count_loads():
        from ihqsp.runtime.jobs import workers

        workers.loads, real = [], workers.load_reconstructor
        workers.load_reconstructor = lambda *given: workers.loads.append(1) or real(*given)

    def loads():
        from ihqsp.runtime.jobs import workers

        return len(workers.loads)

    client.run(count_loads)
    stack = disc_stack(26)
    stack[9] = np.nan
    np.save("stack.npy", stack)
    Path("own.onnx").write_bytes(model_path("net").read_bytes())
    job = ("stack.npy", "--method", "net", "--model", "own.onnx", "--strength", 1.5)
    assert infer(*job, "-o", "local.npy") == 0
    assert infer(*job, "-o", "spread.npy", "--scheduler", client.scheduler.address) == 0
    np.testing.assert_array_equal(np.load("spread.npy"), np.load("local.npy"))
    assert list(client.run(loads).values()) == [1, 1]


def test_a_tilted_axis_is_followed_as_it_is_locally(client, capsys):
    np.save("stack.npy", tilted_stack())
    job = ("stack.npy", "--center", "auto")
    assert infer(*job, "-o", "spread.npy", "--scheduler", client.scheduler.address) == 0
    assert "tilted" in capsys.readouterr().err
    assert infer(*job, "-o", "local.npy") == 0
    np.testing.assert_array_equal(np.load("spread.npy"), np.load("local.npy"))


def test_only_a_few_chunks_are_in_flight(client):
    drawn = []
    chunks = (drawn.append(1) or BlockScan(SCANNER, slices[None]) for slices in disc_stack(20))
    address = client.scheduler.address
    with cluster_module.ClusterWorkers(
        address, MethodOptions(method="fbp"), Clock(), print
    ) as workers:
        for index, (_, images) in enumerate(workers.solve(chunks, 100)):
            assert len(drawn) == min(index + 4, 20)
            assert disc_value(images[0]) == pytest.approx(0.01 * (index + 1), rel=0.02)
    assert index == 19


def test_a_worker_gets_its_own_share_of_memory(client):
    def limit(is_limited):
        from ihqsp.runtime.jobs import cluster, memory

        own = {"host": 40 * 10**9, f"group {os.getpid()}": 3 * 10**9}
        cluster.free_by_pool = (lambda: dict(own)) if is_limited else memory.free_by_pool

    client.run(limit, True)
    given = client.scheduler.address, MethodOptions(method="fbp"), Clock(), print
    try:
        with cluster_module.ClusterWorkers(*given) as workers:
            assert workers.capacity() == (2, 3 * 10**9)
    finally:
        client.run(limit, False)


def test_a_full_disk_on_a_worker_is_no_lost_cluster(client):
    given = client.scheduler.address, MethodOptions(method="fbp"), Clock(), print
    with cluster_module.ClusterWorkers(*given) as workers:
        failing = workers._client.submit(Path("/dev/full").write_bytes, b"x")
        with pytest.raises(cluster_module.InputError, match=r"a worker failed.*No space left"):
            workers._result(failing)


def test_a_workers_refusal_reaches_the_user(client, monkeypatch, capsys):
    monkeypatch.setattr(cluster_module, "VERSION", "0.0.0")
    assert infer("stack.npy", "--scheduler", client.scheduler.address) == 2
    assert "not 0.0.0" in capsys.readouterr().err


def test_a_worker_without_ihqsp_is_named_before_it_is_sent_work(client, capsys):
    def hide(hidden):
        import sys

        name = "ihqsp.runtime.jobs.cluster"
        sys.modules[name] = None if hidden else sys.modules["ihqsp.runtime.jobs"].cluster

    bare = min(client.nthreads())
    client.run(__import__, "ihqsp.runtime.jobs.cluster", workers=[bare])
    client.run(hide, True, workers=[bare])
    try:
        assert infer("stack.npy", "--scheduler", client.scheduler.address) == 2
    finally:
        client.run(hide, False, workers=[bare])
    assert f"cannot be imported on {bare}." in capsys.readouterr().err


def test_a_worker_killed_midway_changes_nothing(client, monkeypatch):
    np.save("stack.npy", disc_stack(100))
    assert infer("stack.npy", "-o", "local.npy") == 0
    pids, append = client.run(os.getpid), Spool.append
    killed = []

    def append_and_kill(spool, *chunk):
        append(spool, *chunk)
        if spool.slices_done == 24:
            held = client.has_what()
            killed.append(max(pids, key=lambda address: len(held[address])))
            os.kill(pids[killed[0]], signal.SIGKILL)

    monkeypatch.setattr(Spool, "append", append_and_kill)
    assert infer("stack.npy", "-o", "spread.npy", "--scheduler", client.scheduler.address) == 0
    assert killed[0] not in client.nthreads()
    assert Path("spread.npy").read_bytes() == Path("local.npy").read_bytes()


def test_a_cluster_without_workers_does_not_hang(monkeypatch, capsys):
    monkeypatch.setattr(cluster_module, "WORKERLESS_TIMEOUT_S", 0)
    with local_cluster(0) as cluster:
        assert infer("stack.npy", "--scheduler", cluster.scheduler_address) == 2
    assert "has no workers" in capsys.readouterr().err


def test_a_scheduler_that_goes_away_is_an_error_in_words():
    with local_cluster(0) as cluster:
        address, settings = cluster.scheduler_address, MethodOptions(method="fbp")
        workers = cluster_module.ClusterWorkers(
            address, settings, Clock(), lambda _: cluster.close()
        )
        with workers, pytest.raises(cluster_module.InputError, match="lost the cluster"):
            workers.load(SCANNER)


@pytest.mark.parametrize("listening", [False, True])
def test_an_unreachable_scheduler_is_a_clear_error(listening, monkeypatch, capsys):
    monkeypatch.setattr(cluster_module, "CONNECT_TIMEOUT_S", 0.5)
    before = names_in()
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        if listening:
            reserved.listen()
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert infer("stack.npy", "--scheduler", address) == 2
    assert f"cannot reach a Dask scheduler at {address}" in capsys.readouterr().err
    assert names_in() == before


def test_a_cone_beam_is_spread_in_slabs_though_it_would_fit_whole(client):
    local = small_cone.reconstruct(small_cone.EGG, **small_cone.QUICK)
    spread = small_cone.reconstruct(
        small_cone.EGG, scheduler=client.scheduler.address, uncertainty=True, **small_cone.QUICK
    )
    assert "the volume is spread over the cluster in 2 slabs" in spread.messages
    assert small_cone.psnr(spread.image, local.image) > 50
    assert spread.uncertainty.shape == local.image.shape and spread.uncertainty.any()
