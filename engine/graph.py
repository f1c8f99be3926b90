"""Opens exported models, and binds them to a scanner."""

import json
import math
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError

from ihqsp.engine import graph_steps as steps
from ihqsp.engine.arguments import check_strength
from ihqsp.engine.cone_graph import (
    cone_constants,
    fix_survey,
    fixed_survey,
    slices_covering_beam,
    split_survey,
    survey_shares,
)
from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.coverage import log_gap_ratio
from ihqsp.engine.geometry.extent import rows_per_slice, with_slices
from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.kernels import (
    CONE_OPERATORS,
    ORBIT_ATTRIBUTES,
    VOLUME_JOBS,
    Attributes,
    Floats,
    geometry_attributes,
    operator_for,
)
from ihqsp.engine.onnx_schema import GraphProto, ModelProto, NodeProto, TensorProto, ValueInfoProto
from ihqsp.engine.projector import Projector, data_weight, noise_gain
from ihqsp.engine.scanner import Scanner

FORMAT_VERSION = 5
SINCE_FORMAT_2 = "bound.log_gap_ratio"  # a reader of format 1 would not bind this initializer
SINCE_FORMAT_3 = "bound.chunks"  # which only a cone beam's graph has
SINCE_FORMAT_4 = {"bound.cells_per_pixel", steps.WEIGHTS}  # either
OP_DOMAIN = "ihqsp"
INPUT, OUTPUT = "sinogram", "image"
ADAPTED_KEY = "ihqsp.adapted"
VERSION_KEY, SCANNER_KEY = "ihqsp.format_version", "ihqsp.scanner"
SETTINGS_KEY, STRENGTH_KEY = "ihqsp.settings", "ihqsp.strength"
CHECKSUM_KEY = "ihqsp.graph_crc32"
# The networks halve the image up to four times, so they see it padded to a multiple of this.
SIZE_MULTIPLE = 16
_COSINES, _FILTERED_KNEES = "bound.cosines", 4


def metadata(model: ModelProto) -> dict[str, str]:
    return {entry.key: entry.value for entry in model.metadata_props}


def set_metadata(model: ModelProto, entries: dict[str, str]) -> None:
    merged = {**metadata(model), **entries}
    del model.metadata_props[:]
    for key, value in merged.items():
        model.metadata_props.add(key=key, value=value)


def describe_graph(model: ModelProto) -> dict[str, Any]:
    """Its settings, and what it was adapted to."""
    entries, keys = metadata(model), (SETTINGS_KEY, ADAPTED_KEY)
    try:
        return {key.partition(".")[2]: json.loads(entries.get(key, "null")) for key in keys}
    except ValueError:
        raise InputError("the model's metadata are damaged; use another copy") from None


def _checksum(model: ModelProto) -> str:
    """A damaged weight or node would still give an image, so the graph is stored with this."""
    return f"{zlib.crc32(model.graph.SerializeToString()):08x}"


def _has(model: ModelProto, initializer: str) -> bool:
    return steps.initializer(model.graph, initializer) is not None


def is_cone_model(model: ModelProto) -> bool:
    return _has(model, SINCE_FORMAT_3)


def require_beam(is_for_cone: bool, scanner: Scanner, what: str) -> None:
    if is_for_cone != scanner.is_cone:
        raise InputError(
            f"{what} cannot serve a {scanner.beam} scanner, being made for "
            f"{'a cone beam' if is_for_cone else 'fan and parallel beams'}; use the shipped model, "
            "or train and export one with this scanner as --scanner"
        )


def seal(model: ModelProto) -> None:
    """Mark a new or changed model as ready to be stored."""
    version = 3 if is_cone_model(model) else 2 if _has(model, SINCE_FORMAT_2) else 1
    if any(_has(model, name) for name in SINCE_FORMAT_4):
        version = 4
    if {node.op_type for node in model.graph.node} & (VOLUME_JOBS.keys() - CONE_OPERATORS.values()):
        version = 5
    set_metadata(model, {VERSION_KEY: str(version), CHECKSUM_KEY: _checksum(model)})


def load_model(path: str | Path) -> ModelProto:
    """Read a model, and refuse one that this release cannot run."""
    fix = "give a file written by `python -m export.build`"
    try:
        model = ModelProto.FromString(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read the model {path}: {error.strerror}") from None
    except DecodeError:
        raise InputError(f"{path} is corrupt, or is not an ONNX model; {fix}") from None
    version = metadata(model).get(VERSION_KEY)
    if not isinstance(version, str) or not version.isdecimal():
        raise InputError(f"{path} is truncated, or is not an ihqsp model; {fix}")
    if int(version) > FORMAT_VERSION:
        raise InputError(
            f"{path} has model format {version}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade ihqsp"
        )
    if metadata(model).get(CHECKSUM_KEY) != _checksum(model):
        raise InputError(f"{path} is damaged: it does not match its checksum; {fix}")
    further_inputs = [value.name for value in model.graph.input[1:]]
    if (
        not model.graph.input
        or further_inputs not in ([], [steps.WEIGHTS])
        or len(model.graph.output) != 1
    ):
        raise InputError(f"{path} must have one input and one output; {fix}")
    return model


def scanner_constants(
    scanner: Scanner,
    strength: float = 1.0,
    threads: int | None = None,
    wanted: range | None = None,
    plane: Scanner | None = None,
) -> dict[str, np.ndarray]:
    """The initializers through which a graph knows its scanner, by name.

    A cone beam's graph returns the `wanted` slices, or else all. A part of a long scan takes the
    typical `plane` of the whole.
    """
    check_strength(strength)
    size = scanner.image_size
    extra = -size % SIZE_MULTIPLE
    plane = plane or geometry_of(scanner).typical_plane
    weight = data_weight(Projector(plane, threads))
    # Each slice meets this many rows. The orbit's plane gives every slab the same weight.
    weight /= rows_per_slice(scanner) if scanner.is_cone else 1
    scalars = {
        "bound.data_weight": weight,
        "bound.noise_gain": noise_gain(weight, size),
        "bound.log_size": math.log(size),
        "bound.log_views_per_pixel": math.log(plane.views / size),
        "bound.log_gap_ratio": log_gap_ratio(plane),
        "bound.strength": strength,
        steps.DETAIL: 1,
        "bound.cells_per_pixel": scanner.pixel_mm * scanner.magnification / scanner.cell_mm,
    }
    wanted = wanted or range(scanner.image_slices)
    return {
        **(cone_constants(scanner, size + extra, wanted) if scanner.is_cone else {}),
        **{name: np.full((1, 1, 1, 1), value, np.float32) for name, value in scalars.items()},
        "bound.padding": np.array([0, 0, 0, 0, 0, 0, extra, extra], np.int64),
        "bound.image_shape": np.array([size, size], np.int64),
    }


def filter_constants(scanner: Scanner) -> dict[str, np.ndarray]:
    """The lowest cosines along the detector, and their frequencies over that of the knee.

    Below the knee the views overlap in the image's spectrum, and above it they do not.
    """
    cells, width_mm = scanner.detector_cells, scanner.image_size * scanner.pixel_mm
    knee = (
        2 * cells * scanner.views * scanner.cell_mm / (math.pi * width_mm * scanner.magnification)
    )
    modes = np.arange(min(cells, math.ceil(_FILTERED_KNEES * knee)))
    cosines = np.cos(np.outer(np.arange(cells) + 0.5, modes) * (math.pi / cells))
    return {
        _COSINES: np.asarray(cosines / np.linalg.norm(cosines, axis=0), np.float32),
        "bound.frequencies": np.asarray((modes + 0.5) / knee, np.float32),
    }


def bind(
    model: ModelProto,
    scanner: Scanner,
    strength: float = 1.0,
    threads: int | None = None,
    *,
    covers_beam: bool = False,
    survey: Floats | None = None,
    plane: Scanner | None = None,
    detail: float | None = None,
    stacks_weights: bool = False,
    is_lean: bool = False,
) -> ModelProto:
    """A copy of the model that reconstructs this scanner's sinograms.

    For a cone beam, `covers_beam` makes it solve on every slice that a ray meets, which a long
    object needs, and crop. A `survey` of rows replaces those that it would pick from its input.
    They are sinograms of `plane`, which defaults to the scanner's typical plane.
    `detail` defaults to 1, if the model has that step. `graph_steps` explains `stacks_weights`.
    A lean graph lacks the steps that these settings leave idle, so it cannot take others later.
    """
    require_beam(is_cone_model(model), scanner, "this model")
    for is_asked, step, what in (
        (detail, steps.DETAIL_STEP, "put back detail"),
        (stacks_weights, steps.FILL_STEP, "weigh its rays"),
    ):
        if is_asked and not steps.last_node(model.graph, step):
            raise InputError(
                f"this model cannot {what}, being from weights before revision 4, or from a bundle "
                "made without that; leave it out, or use a shipped model or one fine-tuned from it"
            )
    working, wanted = scanner, None
    if covers_beam and scanner.is_cone:
        slices = slices_covering_beam(scanner)
        working = with_slices(scanner, slices)
        wanted = range(-slices.start, scanner.image_slices - slices.start)
    bound = ModelProto()
    bound.CopyFrom(model)
    graph = bound.graph
    steps.give_unit_weights(graph)
    if stacks_weights:
        steps.stack_weights(graph, scanner.views)
    plane = plane or geometry_of(scanner).typical_plane
    in_volume, in_plane = geometry_attributes(working), geometry_attributes(plane)
    for node in graph.node:
        if node.domain == OP_DOMAIN:
            _set_geometry(node, in_volume if node.op_type in VOLUME_JOBS else in_plane)
    constants = scanner_constants(working, strength, threads, wanted, plane)
    constants |= steps.view_constants(scanner.views)
    constants |= filter_constants(plane) if _has(model, _COSINES) else {}
    constants[steps.DETAIL] *= 1 if detail is None else detail
    for tensor in graph.initializer:
        if tensor.name in constants:
            tensor.raw_data = constants[tensor.name].tobytes()
            tensor.dims[:] = constants[tensor.name].shape
    if survey is not None:
        fix_survey(graph, survey)
    surveyed = len(survey_shares(scanner.detector_rows) if survey is None else survey)
    if scanner.is_cone and not fixed_survey(graph):
        surveyed *= split_survey(graph, scanner)
    if is_lean:
        steps.skip_idle_steps(graph)
    _declare_shapes(graph, scanner, working.image_slices, surveyed)
    set_metadata(bound, {SCANNER_KEY: scanner.model_dump_json(), STRENGTH_KEY: repr(strength)})
    seal(bound)
    return bound


def _set_geometry(node: NodeProto, geometry: Attributes) -> None:
    """A volume's operator also becomes that of the orbit's family."""
    if job := VOLUME_JOBS.get(node.op_type):
        node.op_type = operator_for(geometry, job)
        for attribute in [one for one in node.attribute if one.name in ORBIT_ATTRIBUTES]:
            node.attribute.remove(attribute)
        for name in filter(geometry.__contains__, ORBIT_ATTRIBUTES):
            node.attribute.add(name=name, type="FLOATS")
    for attribute in node.attribute:
        value = geometry.get(attribute.name)
        if isinstance(value, tuple):
            attribute.floats[:] = value
        elif isinstance(value, int):
            attribute.i = value
        elif value is not None:
            attribute.f = value


def _declare_shapes(graph: GraphProto, scanner: Scanner, slices: int, surveyed: int) -> None:
    """State what the custom nodes return, from which a runtime infers every other shape."""

    def declared(name: str, *shape: int) -> ValueInfoProto:
        value = ValueInfoProto(name=name)
        tensor = value.type.tensor_type
        tensor.elem_type = TensorProto.FLOAT
        if not scanner.is_cone:
            tensor.shape.dim.add(dim_param="batch")
        for length in shape:
            tensor.shape.dim.add(dim_value=length)
        return value

    *rows, views, cells = scanner.sinogram_shape
    views *= 2 if steps.stacks_weights(graph) else 1
    graph.input[0].CopyFrom(declared(INPUT, *rows, views, cells))
    graph.output[0].CopyFrom(declared(OUTPUT, *scanner.image_shape))
    del graph.value_info[:]
    for node in graph.node:
        if node.domain == OP_DOMAIN:
            shape = output_shape(
                node.op_type, scanner, surveyed if node.op_type == "Fbp" else slices
            )
            graph.value_info.append(declared(node.output[0], *shape[not scanner.is_cone :]))


def output_shape(operator: str, scanner: Scanner, slices: int) -> tuple[int, ...]:
    if VOLUME_JOBS.get(operator, operator) == "Project":
        return scanner.detector_rows or slices, 1, scanner.views, scanner.detector_cells
    return slices, 8 if operator in ("Framelet", "LpProx") else 1, *scanner.image_shape[-2:]
