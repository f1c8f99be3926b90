"""Times the steps of a graph on the CPU, with `Lap` nodes that stay in the warm session."""

import ctypes
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ihqsp.engine.backends.base import NodeTime
from ihqsp.engine.graph import INPUT, OP_DOMAIN
from ihqsp.engine.native import load_kernels
from ihqsp.engine.onnx_schema import GraphProto, NodeProto

Result = TypeVar("Result")
_OTHER_NODES = "ONNX Runtime's nodes"


def insert_laps(graph: GraphProto) -> list[str]:
    """End a lap after each custom node or loop, and after each run of other nodes in one step.

    Returns the laps' names. The runtime must run the nodes in their stored order.
    """
    varying = {INPUT}  # the runtime folds away all that does not depend on it
    laps: list[tuple[int, str, str]] = []
    for place, node in enumerate(graph.node):
        if node.op_type == "Scan" or varying.intersection(node.input):
            varying.update(node.output)
            name = _lap_name(node)
            if laps and laps[-1][1] == name:
                laps.pop()
            laps.append((place, name, node.output[0]))
    for index, (place, _, value) in reversed(list(enumerate(laps))):
        lap = NodeProto(op_type="Lap", domain=OP_DOMAIN, input=[value], output=[f"lap{index}"])
        lap.attribute.add(name="index", i=index + 1, type="INT")
        graph.node.insert(place + 1, lap)
    return [name for _, name, _ in laps]


def _lap_name(node: NodeProto) -> str:
    is_ours = node.domain == OP_DOMAIN and node.op_type != "SumAxes"  # too short for a lap
    if is_ours or node.op_type == "Scan":
        return node.name
    step, slash, _ = node.name.rpartition("/")
    return f"{step}{slash}{_OTHER_NODES}"


def time_laps(names: list[str], run: Callable[[], Result]) -> tuple[Result, list[NodeTime]]:
    library, clock_s = load_kernels(), np.zeros(len(names) + 1)
    library.ihqsp_record_laps(ctypes.c_void_p(clock_s.ctypes.data), len(clock_s))
    try:
        result = run()
    finally:
        library.ihqsp_record_laps(None, 0)
    ended = sorted(zip((clock_s[1:] - clock_s[0]).tolist(), names, strict=True))
    start_s, nodes = 0.0, []
    for end_s, name in ended:
        if end_s >= 0:  # or the runtime found that it need not run this one
            nodes.append(NodeTime(name, start_s, end_s - start_s))
            start_s = end_s
    return result, nodes
