"""How long Ctrl-C takes to stop each kind of solve. Fails if that can be over a second.

A timer sends signals throughout one solve. `deaf` is the longest time in which Python handled
none. Halfway through a second solve it raises KeyboardInterrupt, which comes out after `unwind`.
"""

import argparse
import itertools
import signal
import sys
import time
from collections.abc import Callable

import numpy as np

from benchmarks.cone_memory import scanner_of
from ihqsp import Projector, Reconstructor, Scanner, SolverOptions
from ihqsp.engine.kernels import Floats
from ihqsp.runtime.commands.options import count

LIMIT_S = 1.0
TICK_S = 0.01
KINDS = ("forward", "adjoint", "fbp", "ihqsp-cg", "net-fast", "net")
Clock = Callable[[], float]


def longest_deaf_s(solve: Callable[[], object], clock: Clock) -> tuple[float, float]:
    """With the solve's own time, by the wall clock."""
    heard_s, start_s = [clock()], time.perf_counter()
    signal.signal(signal.SIGALRM, lambda *_: heard_s.append(clock()))
    signal.setitimer(signal.ITIMER_REAL, TICK_S, TICK_S)
    solve()
    signal.setitimer(signal.ITIMER_REAL, 0)
    gaps_s = [after - before for before, after in itertools.pairwise([*heard_s, clock()])]
    return max(gaps_s), time.perf_counter() - start_s


def unwind_s(solve: Callable[[], object], after_s: float, clock: Clock) -> float:
    def interrupt(*_: object) -> None:
        raise KeyboardInterrupt(clock())

    signal.signal(signal.SIGALRM, interrupt)
    try:
        signal.setitimer(signal.ITIMER_REAL, after_s)
        while True:
            solve()
    except KeyboardInterrupt as interruption:
        return clock() - float(interruption.args[0])


def solve_of(
    kind: str, projector: Projector, sinogram: Floats, threads: int
) -> Callable[[], object]:
    scanner = projector.scanner
    if kind == "forward":
        image = np.ones(scanner.image_shape, np.float32)
        return lambda: projector.forward(image)
    if kind in ("adjoint", "fbp"):
        return lambda: getattr(projector, kind)(sinogram)
    solver = SolverOptions(max_iterations=2) if kind == "ihqsp-cg" else None
    solve = Reconstructor(scanner, kind, backend="cpu", threads=threads, solver=solver, warn=False)
    return lambda: solve(sinogram)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--size", type=count, default=2048, help="pixels along the slice's side")
    add("--cone-size", type=count, default=384, help="the same for the volume")
    add("--threads", type=count, default=2)
    add("--kinds", nargs="+", choices=KINDS, default=KINDS)
    add("--cpu-time", action="store_true", help="for a busy machine, with --threads 1")
    args = parser.parse_args()
    clock, worst_s = time.process_time if args.cpu_time else time.perf_counter, 0.0
    plane = Scanner(beam="parallel", views=args.size // 4, detector_cells=args.size)
    print(f"{'image':>18}{'solve':>10}{'whole':>10}{'deaf':>10}{'unwind':>10}")
    for scanner in (plane, scanner_of(args.cone_size)):
        projector = Projector(scanner, args.threads)
        sinogram = projector.forward(np.full(scanner.image_shape, 1e-3, np.float32))
        for kind in args.kinds:
            solve = solve_of(kind, projector, sinogram, args.threads)
            deaf_s, whole_s = longest_deaf_s(solve, clock)
            late_s = unwind_s(solve, whole_s / 2, clock)
            worst_s = max(worst_s, deaf_s + late_s)
            times = "".join(f"{one_s:8.2f} s" for one_s in (whole_s, deaf_s, late_s))
            print(f"{scanner.image_shape!s:>18}{kind:>10}{times}", flush=True)
    return int(worst_s > LIMIT_S)


if __name__ == "__main__":
    sys.exit(main())
