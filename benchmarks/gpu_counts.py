"""Count the projectors' instructions and the kernel launches. It needs no GPU.

It needs nvcc, a C++ compiler, and nvdisasm on PATH (the CUDA toolkit, or nvidia-cuda-nvdisasm).

The counts are a thread's instructions in the loop over samples, for each sample of each slice.
They leave out what comes before and after that loop, and the kernel that copies the input.

  Project          A sample is one ray on one line of the image.
  Backproject      One pixel in one view of a flat detector, where at most 3 rays can touch it.
                   Of two counts, the second is for pixels that more rays touch in other views.
  ConeProject      One row of one ray on one line. A warp's rows are 4 for each lane, and all meet
                   the volume, so skipped rows earn nothing. A row is at most 2 slices high.
  ConeBackproject  One voxel in one view, with the same for slices. 2 rays touch a pixel, and 4
                   touch a square of 2 x 2.

Where a warp's 32 lanes hold the edges of 31 rows or slices, it has 31 samples.
"""

import argparse
import ctypes
import math
import re
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import onnx

from ihqsp.engine.graph import OP_DOMAIN, load_model
from ihqsp.engine.kernels import Operator
from ihqsp.runtime.methods import model_path

ROOT = Path(__file__).parents[1]
SHIM = Path("tests/engine/gpu/shim")
BATCH = 8
LANES = 32
TURNS = 4  # rows or slices for each lane


def run(*command: object, cwd: Path = ROOT) -> str:
    words = [str(word) for word in command]
    return subprocess.run(words, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


@dataclass
class Kernel:
    instructions: list[str]
    branches: dict[int, int]  # from an instruction's index to its target's

    @classmethod
    def parse(cls, listing: str, name: str) -> "Kernel | None":
        _, *code = re.split(rf"^\.text\.\w*\d{name}E\w*:$", listing, flags=re.MULTILINE)
        if not code:
            return None
        instructions, labels = list[str](), {}
        for line in code[0].partition("//---")[0].splitlines():
            if label := re.match(r"(\.L\w+):", line):
                labels[label[1]] = len(instructions)
            elif instruction := re.match(r"\s*/\*[0-9a-f]+\*/\s*(.*?)\s*;", line):
                instructions.append(instruction[1])
        # BRA.DIV is only for a warp whose lanes have parted.
        targets = (re.search(r"\bBRA\b(?!\.DIV).*\((\.L\w+)\)", one) for one in instructions)
        return cls(instructions, {at: labels[to[1]] for at, to in enumerate(targets) if to})

    def count(self, pattern: str, indices: Iterable[int]) -> int:
        return sum(bool(re.search(pattern, self.instructions[index])) for index in indices)

    def is_conditional(self, index: int) -> bool:
        return bool(self.count(r"^@|BRA\S* !?UP\d", [index]))

    def loops(self, pattern: str = "") -> list[range]:
        """Those that hold such an instruction, from the shortest to the longest."""
        ends = (at for at, to in self.branches.items() if to < at and self.is_conditional(at))
        loops = (range(self.branches[at], at + 1) for at in ends)
        return sorted((loop for loop in loops if self.count(pattern, loop)), key=len)

    def one_pass(self, loop: range, skips: Callable[[list[int], range], bool]) -> list[int]:
        """`skips` is asked at each condition, with the pass so far and what it may jump over."""
        path = [loop.start]
        while (at := path[-1]) < loop[-1]:
            over = range(at + 1, self.branches.get(at, 0))
            jumps = over and (not self.is_conditional(at) or skips(path, over))
            path.append(over.stop if jumps else at + 1)
        return path

    def loaded_floats(self, indices: Sequence[int]) -> int:
        wide, double = (self.count(rf"LDG\S*\.{bits}", indices) for bits in (128, 64))
        return self.count("LDG", indices) + 3 * wide + double


def expect(holds: object, what: str) -> None:
    if not holds:
        sys.exit(f"Cannot count this compiler's code: expected {what}")


def project(kernel: Kernel, slices: int) -> list[float]:
    loop = max(kernel.loops(), key=kernel.loaded_floats)
    expect(kernel.loaded_floats(loop) % (2 * slices) == 0, "two pixels for each sample")
    return [len(loop) / (kernel.loaded_floats(loop) / 2)]


def backproject(kernel: Kernel, slices: int) -> list[float]:
    counts = []
    for loop in kernel.loops():
        path = kernel.one_pass(loop, lambda *_: True)
        # A view has one first ray, and one division unless its detector is curved. It takes 16
        # bytes to describe, as does each of its 3 rays.
        views = kernel.count(r"F2I\S*\.CEIL", path)
        if 0 < views == kernel.count(r"MUFU\.RCP", path) <= kernel.count(r"\.128", path) / 4:
            counts.append(len(path) / views / slices)
    expect(counts, "a loop over views")
    return sorted({min(counts), max(counts)})


def cone_round(kernel: Kernel, trips: dict[range, int]) -> int:
    """The instructions in one pass of the outermost loop, given the trips of loops inside it."""

    def is_further_turn(path: list[int], over: range) -> bool:
        return kernel.count("SHFL", over) == 1 and kernel.count("SHFL", path) == TURNS

    path = kernel.one_pass(kernel.loops()[-1], is_further_turn)
    expect(all(loop.start in path for loop in trips), "every loop on the straight path")
    return sum(math.prod(n for loop, n in trips.items() if at in loop) for at in path)


def with_cumulative_sums(kernel: Kernel, trips: int, samples: int) -> float:
    """A round finds one set of weights in each lane, and uses them all in `trips` passes."""
    # The shortest loop in a round finds which of at most 6 turns meet the input.
    finding = next(loop for loop in kernel.loops() if loop.start in kernel.loops()[-1])
    instructions = cone_round(kernel, {finding: 6, kernel.loops("SHFL")[0]: trips})
    return instructions / (samples * TURNS * (LANES - 1) / LANES)


def cone_project(kernel: Kernel, _: int) -> list[float]:
    if kernel.loops("SHFL"):  # a round takes 32 pairs of lines, 4 at once
        return [with_cumulative_sums(kernel, trips=LANES // 4, samples=2 * LANES)]
    return [cone_round(kernel, {}) / (2 * TURNS)]  # release 0.2.0: one pair


def cone_backproject(kernel: Kernel, _: int) -> list[float]:
    if kernel.loops("SHFL"):  # a round takes 4 rays from each of 8 views, for 4 pixels
        return [with_cumulative_sums(kernel, trips=LANES, samples=8 * 4)]
    return [cone_round(kernel, {kernel.loops()[-2]: 2}) / TURNS]  # release 0.2.0: one view


# Each row counts the first of its kernels that exists. A thread takes the given number of slices.
ROWS: list[tuple[str, Callable[[Kernel, int], list[float]], dict[str, int]]] = [
    ("Project, one slice", project, {"project_kernel": 1}),
    (f"Project, batch of {BATCH}", project, {"project_pack_kernel": 4, "project_kernel": 1}),
    ("Backproject, one slice", backproject, {"backproject_kernel": 1}),
    (
        f"Backproject, batch of {BATCH}",
        backproject,
        {"backproject_two_packs_kernel": 8, "backproject_kernel": 1},
    ),
    (
        "Backproject in CgSolve, one slice",
        backproject,
        {"cg_backproject_kernel": 1, "cg_product_kernel": 1},
    ),
    (
        f"Backproject in CgSolve, batch of {BATCH}",
        backproject,
        {"backproject_two_packs_kernel": 8, "cg_product_kernel": 1},
    ),
    ("ConeProject", cone_project, {"cone_project_kernel": 1}),
    ("ConeBackproject", cone_backproject, {"cone_backproject_kernel": 1}),
]


def print_instructions(source: Path, work: Path, architecture: str) -> None:
    # As in the build, the code of every GPU comes from one PTX.
    options = "-std=c++17", "-O3", "-Iengine", "-arch=compute_75", f"-code={architecture}", "-cubin"
    run("nvcc", *options, "engine/cuda/kernels.cu", "-o", work / "kernels.cubin", cwd=source)
    listing = run("nvdisasm", "--print-code", work / "kernels.cubin")
    print(f"Instructions for each sample on {architecture}; --help defines a sample\n")
    print("| operator | instructions |\n|---|---|")
    for title, count, names in ROWS:
        kernels = ((Kernel.parse(listing, name), slices) for name, slices in names.items())
        counts = next((count(kernel, slices) for kernel, slices in kernels if kernel), [])
        print(f"| {title} |", " to ".join(f"{one:.1f}" for one in counts) or "no kernel", "|")


def build_launch_counter(source: Path, work: Path) -> None:
    """Builds the GPU library's own host code against a runtime that only counts."""
    launching = "kernels.cu", "kernels_abi.cpp", "memory.cpp", "operator.cpp", "tables.cpp"
    sources = [*source.glob("engine/core/*.cpp"), *(f"engine/cuda/{name}" for name in launching)]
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
    nodes = [node for node in graph.node if node.domain == OP_DOMAIN]
    columns = [Counter(node.op_type for node in nodes)]
    for batch in (1, BATCH):
        shapes = {
            value.name: (batch, *(axis.dim_value or 1 for axis in dimensions[1:]))
            for value in graph.value_info
            for dimensions in [value.type.tensor_type.shape.dim]
        }
        columns.append(Counter())
        for node in nodes:
            columns[-1][node.op_type] += count_launches(node, shapes)
    print(f"Launches of our own kernels in one run of {model.name}\n")
    print(f"| operator | nodes | one slice | batch of {BATCH} |\n|---|---|---|---|")
    for name in columns[0]:
        print(f"| {name} |", " | ".join(str(column[name]) for column in columns), "|")
    print("| all |", " | ".join(str(column.total()) for column in columns), "|")


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.gpu_counts",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--commit", help="count this commit's kernels, and not the working tree's")
    parser.add_argument("--architecture", default="sm_90")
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
