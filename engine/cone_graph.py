"""What binding a cone-beam graph needs beyond the fan beam's: its slices, chunks and survey."""

import math

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.graph_steps import nodes_of, remove_unused
from ihqsp.engine.kernels import Floats
from ihqsp.engine.onnx_schema import GraphProto, TensorProto
from ihqsp.engine.scanner import Scanner

NEIGHBOURS = (-1, 1, -2, 2)  # the slices that a network sees beside its own
SURVEY_STEP = "survey"
_SURVEY_ROWS = 8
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
