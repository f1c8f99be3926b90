"""Signals and callbacks stop a solve. The kernels' own count of work shows where it stopped."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

from ihqsp import Projector, Reconstructor, Scanner, SolverOptions
from ihqsp.engine import progress, stopping
from ihqsp.engine.backends import cpu
from ihqsp.engine.graph import OP_DOMAIN, bind, load_model
from ihqsp.engine.kernels import Operator, geometry_attributes, operator_name
from ihqsp.runtime.methods import model_path
from tests.small_scan import SCANNER, disc_stack, run_python

DISTANCES = {"source_to_center_mm": 600, "source_to_detector_mm": 900, "cell_mm": 1.5}
CONE = Scanner(beam="cone-flat", **DISTANCES, views=23, detector_rows=21, detector_cells=50)
PLANE = Scanner(beam="parallel", views=180, detector_cells=256)
# Few cells keep the sinogram small. A pass takes about a second.
LARGE_CONE = Scanner(
    beam="cone-flat",
    **DISTANCES | {"cell_mm": 6},
    views=2000,
    detector_rows=64,
    detector_cells=64,
    image_size=256,
    image_slices=256,
    pixel_mm=1,
    slice_mm=1,
)
beams = pytest.mark.parametrize("scanner", [SCANNER, CONE], ids=["slices", "cone"])
thread_counts = pytest.mark.parametrize("threads", [1, 2])


class StopError(Exception):
    pass


def stop(*_):
    raise StopError


def sinograms_of(scanner, slices=1):
    image = np.zeros(scanner.image_shape, np.float32)
    image[..., 16:32, 16:32] = 0.02
    sinogram = Projector(scanner).forward(image)
    return sinogram if scanner.is_cone else np.stack([sinogram] * slices)


@pytest.fixture
def watches(monkeypatch):
    """The watch of every native run since."""
    made, real = [], stopping._Watch
    monkeypatch.setattr(stopping, "_Watch", lambda poll: made.append(real(poll)) or made[-1])
    return made


def slices_done(watches):
    return sum(watch.work for watch in watches) / stopping._WORK_PER_SLICE


@contextmanager
def signalled_at_work(watches, handler=signal.default_int_handler):
    """Sends a signal once the kernels are at work. The list gets how much they had done."""
    done, is_over = [], threading.Event()

    def send():
        while not is_over.wait(0.002):
            if slices_done(watches):
                os.kill(os.getpid(), signal.SIGUSR1)
                return done.append(slices_done(watches))

    watches.clear()
    sender, previous = threading.Thread(target=send), signal.signal(signal.SIGUSR1, handler)
    sender.start()
    try:
        yield done
    finally:
        is_over.set()
        sender.join()
        signal.signal(signal.SIGUSR1, previous)


def long_backend(scanner, threads, iterations=1000):
    graph = bind(load_model(model_path("net-fast", scanner.is_cone)), scanner)
    for node in graph.graph.node:
        for attribute in node.attribute if node.domain == OP_DOMAIN else ():
            if attribute.name == "iterations":
                attribute.i = iterations
    return cpu.CpuBackend(graph, threads)


@thread_counts
@pytest.mark.parametrize("call", ["forward", "adjoint", "fbp"])
def test_a_signal_stops_one_pass_through_a_volume(call, threads, watches):
    shape = LARGE_CONE.image_shape if call == "forward" else LARGE_CONE.sinogram_shape
    apply, values = getattr(Projector(LARGE_CONE, threads), call), np.ones(shape, np.float32)
    with signalled_at_work(watches) as before, pytest.raises(KeyboardInterrupt):
        apply(values)
    assert slices_done(watches) - before[0] < 0.6 * LARGE_CONE.image_slices


@pytest.mark.parametrize(("threads", "slices"), [(1, 1), (2, 1), (2, 4), (9, 1)])
def test_a_signal_stops_a_graph_within_its_first_solve(threads, slices, watches):
    backend, sinograms = long_backend(PLANE, threads), sinograms_of(PLANE, slices)
    with signalled_at_work(watches) as before, pytest.raises(KeyboardInterrupt):
        backend.run(sinograms)
    assert slices_done(watches) - before[0] < 2000 * slices


@thread_counts
@pytest.mark.parametrize("method", ["net-fast", "ihqsp-cg", "fbp"])
@beams
def test_after_a_stop_the_same_reconstructor_gives_the_same_bits(scanner, method, threads):
    solver = SolverOptions(max_iterations=3) if method == "ihqsp-cg" else None
    solve = Reconstructor(scanner, method, threads=threads, solver=solver, warn=False)
    sinograms = sinograms_of(scanner, 4)
    expected = solve(sinograms)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stopping, "_polls", cancelled_at_once)
        with progress.watch(lambda _: None), pytest.raises(StopError):
            solve(sinograms)
    assert np.array_equal(solve(sinograms), expected)


@pytest.mark.parametrize("call", ["run", "run_timed"])
def test_a_large_run_also_stops_between_the_runtimes_own_nodes(call, monkeypatch, capfd):
    backend, projections = long_backend(CONE, 2, 4), sinograms_of(CONE)
    expected, real, errors = backend.run(projections), cpu._Session._call, []

    def call_when_stopped(session, sinograms, options):
        for _ in range(6000):
            time.sleep(0 if options.terminate else 0.01)
        try:
            return real(session, sinograms, options)
        except Exception as error:
            errors.append(str(error))
            raise

    monkeypatch.setattr(cpu, "_LARGE_VALUES", 0)
    with monkeypatch.context() as patch, progress.watch(stop), pytest.raises(StopError):
        patch.setattr(cpu._Session, "_call", call_when_stopped)
        getattr(backend, call)(projections)
    assert "terminate flag" in errors[0]
    assert not capfd.readouterr().err
    image, nodes = backend.run_timed(projections)
    assert nodes
    assert np.array_equal(image, expected)
    assert np.array_equal(backend.run(projections), expected)


def cancelled_at_once(watch, _, raised):
    raised[0], watch.cancelled = StopError(), 1
    yield


@thread_counts
def test_a_stop_leaves_another_threads_call_alone(threads):
    backend, sinograms = long_backend(PLANE, threads, 20), sinograms_of(PLANE)
    expected, is_stopped = backend.run(sinograms), threading.Event()

    def hold(share):  # inside the kernels, if the run lasts for one poll
        assert is_stopped.wait(120)

    def run_held():
        with progress.watch(hold):
            return backend.run(sinograms)

    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(run_held)
        with progress.watch(stop), pytest.raises(StopError):
            backend.run(np.repeat(sinograms, 3, 0))
        is_stopped.set()
        assert np.array_equal(other.result(), expected)


@thread_counts
def test_a_programs_own_handler_runs_during_a_solve_which_goes_on(threads, watches):
    backend, sinograms = long_backend(PLANE, threads, 60), sinograms_of(PLANE)
    inner, heard = Reconstructor(SCANNER, "net-fast", threads=threads), []

    def handler(*_):
        heard.append((slices_done(watches), inner(disc_stack(1))))

    with signalled_at_work(watches, handler):
        image = backend.run(sinograms)
    ((done, inner_image),) = heard
    assert done < slices_done(watches[:1])
    assert np.array_equal(image, backend.run(sinograms))
    assert np.array_equal(inner_image, inner(disc_stack(1)))


@pytest.mark.parametrize("threads", [1, 3, 12])
@pytest.mark.parametrize("name", ["Project", "Backproject", "Fbp", "CgSolve"])
@beams
def test_an_operator_counts_the_work_that_is_expected_of_it(scanner, name, threads, watches):
    attributes = {**geometry_attributes(scanner), "iterations": 3 * (name == "CgSolve")}
    sinograms = sinograms_of(scanner, 11)[:, None]
    images = Projector(scanner).adjoint(sinograms[:, 0])[:, None]
    gammas = np.ones((1 if scanner.is_cone else 11, 1, 1, 1))
    inputs = {"Project": [images], "CgSolve": [images, sinograms, sinograms, images, gammas]}
    operator = Operator(operator_name(scanner, name), {**attributes, "window": 0})
    watches.clear()
    operator(*inputs.get(name, [sinograms]), threads=threads)
    passes = 7 if name == "CgSolve" else 1
    assert stopping.slices_traced(attributes, 11) == passes * len(images)
    assert slices_done(watches) == pytest.approx(passes * len(images), rel=1e-3)


def shares_of(solve):
    shares = []
    with progress.watch(lambda share: shares.append((share, threading.get_ident()))):
        solve()
    assert {thread for _, thread in shares} == {threading.get_ident()}
    shares = [share for share, _ in shares]
    assert shares == sorted(shares)
    assert shares[0] >= 0
    assert shares[-1] == 1
    return shares


@pytest.mark.parametrize(("threads", "slices"), [(1, 1), (2, 1), (2, 4)])
def test_a_graph_reports_a_rising_share_at_most_ten_times_a_second(threads, slices):
    backend, sinograms = long_backend(PLANE, threads, 80 // slices), sinograms_of(PLANE, slices)
    start_s, shares = time.monotonic(), shares_of(lambda: backend.run(sinograms))
    assert any(0 < share < 1 for share in shares)
    assert len(shares) <= 2 + 10 * (time.monotonic() - start_s)


@pytest.mark.parametrize(("method", "backend"), [("ihqsp-cg", "cpu"), ("net-fast", "torch")])
@beams
def test_a_solve_of_many_calls_reports_as_one(scanner, method, backend, monkeypatch):
    solve = Reconstructor(scanner, method, backend=backend, threads=1, warn=False)
    sinograms = sinograms_of(scanner, 2 if backend == "cpu" else 1)
    monkeypatch.setattr(progress, "REPORT_EVERY_S", 0)
    shares = shares_of(lambda: solve(sinograms))
    assert shares[0] < 0.1
    assert np.diff(shares).max() < 0.4


def test_a_watched_daemon_thread_lets_python_exit():
    done = run_python(
        """
import threading, time
from tests.engine.test_stopping import *

class SlowToGo:
    def __del__(self, sleep=time.sleep):
        sleep(0.5)

def solve(backend=long_backend(PLANE, 1), sinograms=sinograms_of(PLANE, 8)):
    with progress.watch(lambda share: has_begun.set()):
        backend.run(sinograms)

has_begun, sys.last_to_go = threading.Event(), SlowToGo()
threading.Thread(target=solve, daemon=True).start()
has_begun.wait()
"""
    )
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_command_in_a_solve_of_many_minutes(number, tmp_path):
    PLANE.save(tmp_path / "scanner.json")
    np.save(tmp_path / "scan.npy", sinograms_of(PLANE)[0])
    code = """
import signal, sys
from ihqsp.engine import progress
from ihqsp.runtime.commands.infer import main
from ihqsp.runtime.methods import ihqsp_cg

def report(share, real=progress.report):
    if 0 < share < 1:
        print("solving", flush=True)
    real(share)

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN
progress.report, ihqsp_cg.CG_ITERATIONS = report, 1000
sys.exit(main(sys.argv[1:]))
"""
    words = "scan.npy --scanner scanner.json --method ihqsp-cg --tolerance 1e-30 -o image.npy"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", code, *words.split()]
    with subprocess.Popen(command, cwd=tmp_path, **pipes) as process:
        try:
            assert process.stdout.readline() == "solving\n"
            process.send_signal(number)
            _, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, errors.splitlines()[-1]) == (1, "interrupted")
    assert not list(tmp_path.glob("*image*"))
