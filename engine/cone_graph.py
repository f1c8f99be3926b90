"""What binding a cone-beam graph needs beyond the fan beam's: its slices, chunks and survey."""

import math

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.graph_steps import nodes_of, remove_unused
from ihqsp.engine.kernels import Floats
from ihqsp.engine.onnx_schema import GraphProto, NodeProto, TensorProto
from ihqsp.engine.scanner import Scanner

NEIGHBOURS = (-1, 1, -2, 2)  # the slices that a network sees beside its own
SURVEY_STEP = "survey"
_SURVEY_ROWS = 8
_RUNS = "fbp/runs"
_CHUNK_PIXELS, _MOST_CHUNK_SLICES = 512 * 512, 16


def survey_shares(rows: int) -> Floats:
    """Uniform steps from 0 to 1. They avoid simple fractions, where equal rows would tie."""
    count = min(rows, _SURVEY_ROWS)
    return ((np.arange(count) + 0.4371) / count).astype(np.float32)


def chunk_table(slices: int, size: int) -> NDArray[np.int64]:
    """[chunks, 1 + neighbours, slices of a chunk]. Past the volume, its end slices repeat."""
    chunks = math.ceil(slices / min(max(_CHUNK_PIXELS // size**2, 1), _MOST_CHUNK_SLICES))
    own = np.arange(chunks * math.ceil(slices / chunks), dtype=np.int64).reshape(chunks, 1, -1)
    return np.clip(own + np.array([0, *NEIGHBOURS])[:, None], 0, slices - 1)


def slices_covering_beam(scanner: Scanner) -> range:
    """The scanner's slices, and all others that its rays meet."""
    met = geometry_of(scanner).slices_met(range(scanner.detector_rows))
    return range(min(met.start, 0), max(met.stop, scanner.image_slices))


def cone_constants(scanner: Scanner, padded_size: int, wanted: range) -> dict[str, np.ndarray]:
    integers = {
        "bound.chunks": chunk_table(scanner.image_slices, scanner.image_size),
        "bound.padded_shape": [-1, 1, padded_size, padded_size],
        "bound.slices": [scanner.image_slices],
        "bound.wanted_start": [wanted.start],
        "bound.wanted_stop": [wanted.stop],
    }
    shares = {"bound.survey_shares": survey_shares(scanner.detector_rows)}
    return {name: np.array(values, np.int64) for name, values in integers.items()} | shares


def fixed_survey(graph: GraphProto) -> TensorProto | None:
    """The rows that `fix_survey` put into this graph."""
    return next((one for one in graph.initializer if one.name.startswith(f"{SURVEY_STEP}/")), None)


def fix_survey(graph: GraphProto, survey: Floats) -> None:
    """Put these rows in place of earlier ones, or of the nodes that pick some from the input.

    A graph that takes weights has a second channel, which says that each ray was measured.
    The rows may bring that along.
    """
    _join_survey(graph)
    if tensor := fixed_survey(graph):
        channels = tensor.dims[1]
    else:
        last = nodes_of(graph, SURVEY_STEP)[-1]
        channels, tensor = (
            1 + (last.op_type == "Concat"),
            graph.initializer.add(name=last.output[0]),
        )
        graph.node.remove(last)
    if survey.ndim == 3:
        survey = np.stack([survey, np.ones_like(survey)], 1)
    rows = np.asarray(survey[:, :channels], np.float32)
    tensor.data_type, tensor.raw_data = TensorProto.FLOAT, rows.tobytes()
    tensor.dims[:] = rows.shape
    remove_unused(graph, {})


def split_survey(graph: GraphProto, scanner: Scanner) -> int:
    """Give the survey's FBP a sinogram for each run of a long scan's views. Returns how many."""
    _join_survey(graph)
    runs = geometry_of(scanner).sample_runs
    if runs.shape[1] == scanner.views:
        return 1
    index, fbp = next(pair for pair in enumerate(graph.node) if pair[1].op_type == "Fbp")
    tables = {"Reshape": [-1, 1, runs.shape[1], scanner.detector_cells], "Gather": runs.ravel()}
    source, fbp.input[0] = fbp.input[0], f"{_RUNS}_Reshape:0"
    for (kind, table), values in zip(tables.items(), (f"{_RUNS}_Gather:0", source), strict=True):
        name, data = f"{_RUNS}_{kind}", np.asarray(table, np.int64).tobytes()
        graph.initializer.add(
            name=f"{name}.table", data_type=TensorProto.INT64, dims=[len(data) // 8], raw_data=data
        )
        inputs = [values, f"{name}.table"]
        graph.node.insert(
            index, NodeProto(name=name, op_type=kind, input=inputs, output=[f"{name}:0"])
        )
    graph.node[index].attribute.add(name="axis", type="INT", i=2)
    return len(runs)


def _join_survey(graph: GraphProto) -> None:
    if added := [node for node in graph.node if node.name.startswith(_RUNS)]:
        remove_unused(graph, {added[-1].output[0]: added[0].input[0]})
