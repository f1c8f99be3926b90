"""Count the back-projector's instructions and the kernel launches. It needs no GPU.

It needs nvcc, a C++ compiler, and nvdisasm on PATH (the CUDA toolkit, or nvidia-cuda-nvdisasm).
"""

import argparse
import ctypes
import re
import subprocess
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import onnx

from ihqsp.engine.graph import OP_DOMAIN, load_model
from ihqsp.engine.kernels import Operator
from ihqsp.runtime.methods import model_path

ROOT = Path(__file__).parents[1]
SHIM = Path("tests/engine/gpu/shim")
RAYS_PER_PIXEL = (2, 3, 4)


def run(*command: object, cwd: Path = ROOT) -> str:
    words = [str(word) for word in command]
    return subprocess.run(words, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


@dataclass
class Kernel:
    instructions: list[str]
    branches: dict[int, int]  # from an instruction's index to its target's

    @classmethod
    def parse(cls, listing: str, name: str) -> "Kernel":
        code = re.split(rf"^\.text\.\w*\d{name}E\w*:$", listing, flags=re.MULTILINE)[1]
        instructions, labels = list[str](), {}
        for line in code.partition("//---")[0].splitlines():
            if label := re.match(r"(\.L\w+):", line):
                labels[label[1]] = len(instructions)
            elif instruction := re.match(r"\s*/\*[0-9a-f]+\*/\s*(.*?)\s*;", line):
                instructions.append(instruction[1])
        targets = (re.search(r"\bBRA\b.*\((\.L\w+)\)", one) for one in instructions)
        return cls(instructions, {at: labels[to[1]] for at, to in enumerate(targets) if to})

    def count(self, pattern: str, indices: set[int]) -> int:
        return sum(bool(re.search(pattern, self.instructions[index])) for index in indices)

    def shortest_pass(self, loop: set[int]) -> int:
        index, executed = min(loop), 1
        while index < max(loop):
            index, executed = max(index + 1, self.branches.get(index, 0)), executed + 1
        return executed


def instructions_per_view(kernel: Kernel) -> list[str]:
    """For one pixel and one view of a flat detector, for each of RAYS_PER_PIXEL."""
    loops = [set(range(to, at + 1)) for at, to in kernel.branches.items() if to < at]
    # The loop over views divides once, where a curved detector's also does in its arc tangent.
    # It holds the loop over rays. It reads the view and each fixed tap's ray in one wide load.
    fixed_taps, views, rays = max(
        (kernel.count(r"LDG\S*\.128", outer - inner) - 1, outer, inner)
        for outer in loops
        for inner in loops
        if inner < outer
        and sum(other < outer for other in loops) == 1
        and kernel.count(r"MUFU\.RCP", outer) == 1
    )
    around = len(views - rays)
    return [
        f"{kernel.shortest_pass(views)} to {around}"
        if count <= fixed_taps
        else str(around + (count - fixed_taps) * len(rays))
        for count in RAYS_PER_PIXEL
    ]


def print_instructions(source: Path, work: Path, architecture: str) -> None:
    options = "-std=c++17", "-O3", "-Iengine", f"-arch={architecture}", "-cubin"
    run("nvcc", *options, "engine/cuda/kernels.cu", "-o", work / "kernels.cubin", cwd=source)
    listing = run("nvdisasm", "--print-code", work / "kernels.cubin")
    print(f"Instructions for each pixel and view on {architecture}, by the rays that touch it\n")
    print("| kernel |", " | ".join(f"{count} rays" for count in RAYS_PER_PIXEL), "|")
    print("|---" * (1 + len(RAYS_PER_PIXEL)) + "|")
    for name in ("backproject_kernel", "cg_product_kernel"):
        print(f"| {name} |", " | ".join(instructions_per_view(Kernel.parse(listing, name))), "|")


def build_launch_counter(source: Path, work: Path) -> None:
    """Builds the GPU library's own host code against a runtime that only counts."""
    sources = [*source.glob("engine/core/*.cpp"), *source.glob("engine/cuda/*.c[pu]*")]
    sources = [path for path in sources if path.suffix != ".cuh" and path.stem != "ort_ops"]
    (work / "ihqsp_native").mkdir()
    options = "-std=c++20", "-shared", "-fPIC", "-w", "-Iengine", f"-I{SHIM}", "-xc++"
    library = work / "ihqsp_native" / "libihqsp_launch_counter.so"
    counter = Path(__file__).with_name("launch_counter.cpp")
    run("c++", *options, *sources, counter, "-o", library, cwd=source)
    sys.path.insert(0, str(work))


def count_launches(node: onnx.NodeProto, shapes: dict[str, tuple[int, ...]]) -> int:
    values = {one.name: onnx.helper.get_attribute_value(one) for one in node.attribute}
    attributes = {name: value for name, value in values.items() if not isinstance(value, bytes)}
    operator = Operator(node.op_type, attributes, library="ihqsp_launch_counter")
    tensors, _ = operator.describe([(0, shapes[name]) for name in node.input])
    launches = ctypes.c_int.in_dll(operator.library, "ihqsp_launches")
    launches.value = 0
    call = operator.handle, tensors, len(tensors), None, None, None
    operator.check(operator.library.ihqsp_op_enqueue(*call))
    return launches.value


def print_launches(source: Path, work: Path, model: Path) -> None:
    build_launch_counter(source, work)
    graph = onnx.shape_inference.infer_shapes(load_model(model)).graph
    shapes = {
        value.name: tuple(axis.dim_value or 1 for axis in value.type.tensor_type.shape.dim)
        for value in graph.value_info
    }
    nodes, launches = Counter[str](), Counter[str]()
    for node in (node for node in graph.node if node.domain == OP_DOMAIN):
        nodes[node.op_type] += 1
        launches[node.op_type] += count_launches(node, shapes)
    print(f"Launches of our own kernels in one run of {model.name}\n")
    print("| operator | nodes | launches |\n|---|---|---|")
    for name, count in nodes.items():
        print(f"| {name} | {count} | {launches[name]} |")
    print(f"| all | {nodes.total()} | {launches.total()} |")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_counts", description=__doc__)
    parser.add_argument("--commit", help="count this commit's kernels, and not the working tree's")
    parser.add_argument("--architecture", default="sm_75")
    parser.add_argument("--model", type=Path, default=Path(str(model_path("net"))))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        source, work = ROOT, Path(folder)
        if args.commit:
            run("git", "archive", "-o", work / "source.tar", args.commit, "engine", SHIM)
            run("tar", "xf", "source.tar", cwd=work)
            source = work
        print_instructions(source, work, args.architecture)
        print()
        print_launches(source, work, args.model)


if __name__ == "__main__":
    main()
