"""Time ihqsp beside its peers, in turn and in one run, and print Markdown tables."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.growth import measure_endurance, measure_growth
from benchmarks.latency import measure_latency, measure_methods
from benchmarks.limits import measure_limits
from benchmarks.many_cores import measure_cores
from benchmarks.peers import measure_peers
from benchmarks.yardstick import AstraProjector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.commands.machine import hardware
from ihqsp.runtime.simulate import add_noise
from ihqsp.runtime.simulate.phantoms import body
from ihqsp.training.simulation.patients import relative_to_water


def main() -> None:
    parts = ("latency", "limits", "cores", "methods", "peers", "growth", "endurance")
    parser = argparse.ArgumentParser(prog="python -m benchmarks.run", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--slices", type=Path, help="an .npz with hu, whose first slice is scanned")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--endurance-size", type=int, default=512)
    parser.add_argument("--plot", type=Path, default=Path("peers.png"))
    args = parser.parse_args()

    truth = relative_to_water(np.load(args.slices)["hu"][0]) if args.slices else body(512)
    truth = truth / truth.max()
    # Neither our projector nor the one that ASTRA's solvers use makes the data.
    clean = AstraProjector(Scanner.paper(), "strip_fanflat").forward(truth)
    sinogram = add_noise(clean, "mixed", np.random.default_rng(0))
    measurements = {
        "latency": lambda: measure_latency(truth, sinogram, args.threads, args.rounds),
        "limits": lambda: measure_limits(sinogram, args.threads, args.rounds),
        "cores": lambda: measure_cores(sinogram, args.rounds),
        "methods": lambda: measure_methods(truth, sinogram, args.threads, args.rounds),
        "peers": lambda: measure_peers(truth, sinogram, args.threads, args.plot),
        "growth": lambda: measure_growth(args.threads),
        "endurance": lambda: measure_endurance(args.threads, args.endurance_size),
    }
    print(hardware())
    for part in args.parts:
        measurements[part]()


if __name__ == "__main__":
    main()
