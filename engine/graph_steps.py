"""The steps of a graph that only some runs need: the weights of the rays, and the detail.

A stored graph has them all, with the weight 1 for every ray.
"""

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.onnx_schema import GraphProto, NodeProto, TensorProto

FILL_STEP, DETAIL_STEP = "fill", "detail"
WEIGHTS, DETAIL = "weights", "bound.detail"
_VIEWS, _HARDENING = "bound.views", "bound.hardening"
# The node that ends each step, and the input that it passes on if the step has nothing to do.
_LAST_NODES = {FILL_STEP: ("Where", 2), DETAIL_STEP: ("Add", 0)}


def initializer(graph: GraphProto, name: str) -> TensorProto | None:
    return next((tensor for tensor in graph.initializer if tensor.name == name), None)


def all_nodes(graph: GraphProto) -> list[NodeProto]:
    """With those in the bodies of its loops."""
    bodies = (one.g for node in graph.node if node.op_type == "Scan" for one in node.attribute)
    return [node for part in (graph, *bodies) for node in part.node]


def nodes_of(graph: GraphProto, step: str) -> list[NodeProto]:
    return [node for node in graph.node if node.name.startswith(f"{step}/")]


def last_node(graph: GraphProto, step: str) -> NodeProto | None:
    """None if the graph lacks the step. A skipped one may leave nodes that others share."""
    ends = [node for node in nodes_of(graph, step) if node.op_type == _LAST_NODES[step][0]]
    return ends[-1] if ends else None


def detail_of(graph: GraphProto) -> float:
    return _number(initializer(graph, DETAIL))


def hardening_of(graph: GraphProto) -> float:
    return _number(initializer(graph, _HARDENING))


def _number(tensor: TensorProto | None) -> float:
    return 0.0 if tensor is None else float(f"{np.frombuffer(tensor.raw_data, '<f4')[0]:.7g}")


def stacks_weights(graph: GraphProto) -> bool:
    return initializer(graph, _VIEWS) is not None


def view_constants(views: int) -> dict[str, np.ndarray]:
    return {_VIEWS: np.array([views], np.int64)}


def give_unit_weights(graph: GraphProto) -> None:
    """In place of a second input."""
    if len(graph.input) > 1:
        del graph.input[1:]
        ones = np.float32(1).tobytes()
        graph.initializer.add(
            name=WEIGHTS, data_type=TensorProto.FLOAT, dims=[1] * 3, raw_data=ones
        )


def add_weights_input(graph: GraphProto) -> None:
    """A second input, with the first one's shape."""
    graph.initializer.remove(initializer(graph, WEIGHTS))
    graph.input.add().CopyFrom(graph.input[0])
    graph.input[1].name = WEIGHTS


def stack_weights(graph: GraphProto, views: int) -> None:
    """Each row of the one input then has its views, and after them as many views of weights.

    So every backend runs it with the buffers that it has.
    """
    graph.initializer.remove(initializer(graph, WEIGHTS))
    whole = _replace_input(graph, values := f"{FILL_STEP}/values")
    start, stop, axis = (f"{FILL_STEP}/{name}" for name in ("start", "stop", "axis"))
    for name, value in ((start, 0), (_VIEWS, views), (stop, 2**31 - 1), (axis, 1)):
        data = np.int64(value).tobytes()
        graph.initializer.add(name=name, data_type=TensorProto.INT64, dims=[1], raw_data=data)
    for index, (output, *ends) in enumerate(((values, start, _VIEWS), (WEIGHTS, _VIEWS, stop))):
        name, inputs = f"{FILL_STEP}/Slice_of_{index}", [whole, *ends, axis]
        graph.node.insert(0, NodeProto(name=name, op_type="Slice", input=inputs, output=[output]))


def linearise_input(graph: GraphProto, b: float) -> None:
    """Each line integral p becomes p + b max(p, 0) p, which undoes beam hardening."""
    steps = "Relu", "Mul", "Mul", "Add"
    names = [f"scale/hardening_{index}" for index in range(len(steps))]
    given, data = _replace_input(graph, names[-1]), np.float32(b).tobytes()
    if initializer(graph, _HARDENING):
        raise InputError("this model already corrects beam hardening; leave that out")
    graph.initializer.add(name=_HARDENING, data_type=TensorProto.FLOAT, dims=[1] * 3, raw_data=data)
    inputs = [given], [names[0], _HARDENING], [names[1], given], [names[2], given]
    for index, (name, step, read) in enumerate(zip(names, steps, inputs, strict=True)):
        graph.node.insert(index, NodeProto(name=name, op_type=step, input=read, output=[name]))


def _replace_input(graph: GraphProto, tensor: str) -> str:
    """All nodes read this tensor in its place. Returns the input's name."""
    given: str = graph.input[0].name
    for node in graph.node:
        if given in node.input:
            node.input[:] = [tensor if name == given else name for name in node.input]
    return given


def skip_idle_steps(graph: GraphProto) -> None:
    """The images stay the same, but the graph can no longer be given what it skips."""
    is_idle = {
        FILL_STEP: initializer(graph, WEIGHTS) is not None,
        DETAIL_STEP: not detail_of(graph),
    }
    passed = {
        node.output[0]: node.input[place]
        for step, (_, place) in _LAST_NODES.items()
        if is_idle[step] and (node := last_node(graph, step))
    }
    if passed:
        remove_unused(graph, passed)


def remove_unused(graph: GraphProto, replaced: dict[str, str]) -> None:
    """All on which the output does not depend, once these tensors are replaced."""
    used = {graph.output[0].name}
    for index in reversed(range(len(graph.node))):
        node = graph.node[index]
        if used.isdisjoint(node.output):
            del graph.node[index]
            continue
        if not replaced.keys().isdisjoint(node.input):
            node.input[:] = [replaced.get(name, name) for name in node.input]
        used.update(node.input)
        if node.op_type == "Scan":  # whose body reads tensors from outside
            bodies = (one.g for one in node.attribute)
            used.update(name for body in bodies for inner in body.node for name in inner.input)
    for entries in (graph.initializer, graph.value_info):
        for index in reversed(range(len(entries))):
            if entries[index].name not in used:
                del entries[index]
