"""Export a network as one ONNX graph from sinogram to image, checked against PyTorch."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from ihqsp.engine.errors import InputError
from ihqsp.runtime.commands.console import notify, run_command
from ihqsp.runtime.methods import LEARNED_METHODS
from ihqsp.training import require_extra


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m export.build", description=__doc__)
    add = parser.add_argument
    add("--k", type=int, help="unrolled stages; default: as many as were trained, 6 for net")
    add("-o", "--output", type=Path, metavar="FILE.onnx", help="default: METHOD-kK.onnx")
    add("--method", choices=LEARNED_METHODS, default="net", help="which shipped weights")
    add("--weights", type=Path, metavar="FILE", help="or these: from training.train, or a model")
    add("--network", type=Path, metavar="FILE.py", help="if they are for a network of your own")
    add("--scanner", type=Path, metavar="FILE", help="default: the paper's, with 90 views")
    add("--plain", action="store_true", help="spell out each CG iteration; slower, same result")
    add("--ray-weights", action="store_true", help="add the input `weights`, one for each ray")
    add("--engine", type=Path, metavar="FILE", help="also build a TensorRT engine, on a GPU")
    return parser.parse_args(arguments)


def build(args: argparse.Namespace) -> int:
    if args.k is not None and not 1 <= args.k <= 64:
        raise InputError(f"--k must be from 1 to 64, got {args.k}")
    require_extra()
    from ihqsp.engine.atomic import atomic_path, check_distinct, check_writable, real_path
    from ihqsp.engine.graph import seal
    from ihqsp.engine.graph_steps import add_weights_input, skip_idle_steps
    from ihqsp.engine.scanner import Scanner
    from ihqsp.export.graph import export_graph
    from ihqsp.export.verify import TOLERANCE, largest_difference
    from ihqsp.training.graph_weights import add_record
    from ihqsp.training.weights import contents, read_weights, shipped_weights

    scanner = Scanner.load(args.scanner) if args.scanner else Scanner.paper()
    source = args.weights or shipped_weights(args.method, scanner.is_cone)
    model, notes, _ = read_weights(source, args.network)
    model.eval()
    trained = model.architecture.stages
    stages = args.k or trained
    if stages != trained and args.network:
        raise InputError(f"your own network has its {trained} stages; leave out --k")
    name = ("model" if args.weights else args.method) + "-cone" * scanner.is_cone
    output = args.output or Path(f"{name}-k{stages}.onnx")
    targets = [path for path in (output, args.engine) if path]
    if not args.weights and real_path(output) == real_path(source):
        raise InputError(
            f"{output} is where the weights of {args.method} are read from. To ship new ones, "
            "give them as --weights FILE; otherwise choose another --output"
        )
    check_distinct(targets, [path for path in (source, args.scanner, args.network) if path])
    for target in targets:
        check_writable(target)
    if args.engine:
        from ihqsp.engine.backends.select import backend_status

        if problem := backend_status()["tensorrt"]:
            raise InputError(f"--engine needs TensorRT: {problem}")
    if args.ray_weights and model.architecture.revision < 4:
        raise InputError("--ray-weights needs weights of revision 4; fine-tune a shipped model")
    if args.ray_weights and args.engine:
        raise InputError("--engine takes one input; leave out --ray-weights, or build it yourself")
    if stages != trained:
        notify(f"the weights were trained for {trained} stages; stretching them over {stages}")

    graph = export_graph(model, scanner, stages, fused=not args.plain)
    difference = largest_difference(graph, model, scanner, stages)
    if not difference <= TOLERANCE:
        notify(f"error: the graph differs from PyTorch by {difference:.1e}; nothing was written")
        return 1
    if stages >= trained:  # with fewer, the record would have to hold whole networks
        add_record(graph, *contents(model, notes))
    if args.ray_weights:
        add_weights_input(graph.graph)
        seal(graph)
    with atomic_path(output) as temporary:
        temporary.write_bytes(graph.SerializeToString())
    print(f"wrote {output}: {stages} stages, within {difference:.1e} of PyTorch (relative L2)")
    if args.engine:
        from ihqsp.export.engine_file import write_engine

        skip_idle_steps(graph.graph)
        write_engine(graph, args.engine)
        print(f"wrote {args.engine}")
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    args = parse(arguments)
    return run_command(lambda: build(args))


if __name__ == "__main__":
    sys.exit(main())
