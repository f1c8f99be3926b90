"""How one slice of `net` would spread over more cores, from the times of its tasks on one.

It leaves out what only such a machine can show: waking threads, and moving data between caches.
"""

import ctypes
import heapq
import time

import numpy as np

from benchmarks.yardstick import print_heading, print_row
from ihqsp.engine.backends.cpu import fuse_for_cpu
from ihqsp.engine.backends.ort import onnxruntime, session_options
from ihqsp.engine.graph import INPUT, bind, load_model
from ihqsp.engine.kernels import Floats
from ihqsp.engine.native import load_kernels
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.methods import model_path

CORES = (1, 8, 32)
Loop = list[float]  # the seconds of each of its tasks


def _run_alone(session: onnxruntime.InferenceSession, sinogram: Floats) -> tuple[float, list[Loop]]:
    """The seconds outside all loops, and the loops. Both sides read the monotonic clock."""
    loops: list[Loop] = []
    serial_s, last_end_s = 0.0, time.monotonic()

    def note(index: int, start_s: float, end_s: float) -> None:
        nonlocal serial_s, last_end_s
        if index == 0:
            loops.append([])
            serial_s += start_s - last_end_s
        loops[-1].append(end_s - start_s)
        last_end_s = time.monotonic()

    report = ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.c_double, ctypes.c_double)(note)
    load_kernels().ihqsp_report_tasks(report)
    try:
        session.run(None, {INPUT: sinogram[None]})
    finally:
        load_kernels().ihqsp_report_tasks(None)
    return serial_s + time.monotonic() - last_end_s, loops


def _finish_s(loop: Loop, cores: int) -> float:
    """Each task goes to the core that comes free first."""
    free_s = [0.0] * cores
    for task_s in loop:
        heapq.heapreplace(free_s, free_s[0] + task_s)
    return max(free_s)


def measure_cores(sinogram: Floats, rounds: int) -> None:
    graph = fuse_for_cpu(bind(load_model(str(model_path("net"))), Scanner.paper()))
    sessions = {}
    for cores in CORES:
        options = session_options(cores)
        options.intra_op_num_threads = 1  # so ONNX Runtime's own nodes count as serial
        sessions[cores] = onnxruntime.InferenceSession(
            graph.SerializeToString(), options, ["CPUExecutionProvider"]
        )
    runs = [{n: _run_alone(sessions[n], sinogram) for n in CORES} for _ in range(rounds + 1)][1:]
    print_heading(
        "cores", "work, ms", "serial", "in loops with a task for each core", "estimate, ms", "busy"
    )
    for cores in CORES:
        serial_s = min(run[cores][0] for run in runs)
        # The least of each task's times, as one interruption would hold up all the other cores.
        same_loops = zip(*(run[cores][1] for run in runs), strict=True)
        loops = [np.min(times, 0).tolist() for times in same_loops]
        work_s = serial_s + sum(map(sum, loops))
        wide_s = sum(sum(loop) for loop in loops if len(loop) >= cores)
        finish_s = serial_s + sum(_finish_s(loop, cores) for loop in loops)
        shares = f"{serial_s / work_s:.1%}", f"{wide_s / work_s:.1%}"
        busy = f"{work_s / cores / finish_s:.0%}"
        print_row(cores, f"{1000 * work_s:.0f}", *shares, f"{1000 * finish_s:.0f}", busy)
