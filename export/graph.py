"""Traces the PyTorch model into an ONNX graph whose operators are the native ones."""

import json
import logging
import warnings
from collections.abc import Callable
from typing import Any

import onnx
import torch
from onnx import helper
from onnxscript import opset18
from torch import Tensor, nn

from ihqsp.engine.graph import (
    INPUT,
    OP_DOMAIN,
    OUTPUT,
    SETTINGS_KEY,
    bind,
    output_shape,
    require_beam,
    set_metadata,
)
from ihqsp.engine.graph_steps import WEIGHTS
from ihqsp.engine.kernels import VOLUME_JOBS, Attributes
from ihqsp.engine.native import VERSION
from ihqsp.engine.scanner import Scanner
from ihqsp.export.slice_loops import CHUNK_MARK, GATHER_MARK, fold_into_scans
from ihqsp.training.ops import Operators
from ihqsp.training.unrolled import Unrolled

OPSET = 18
_STEP_MARK = "Step"
_RESHAPE = f"{OP_DOMAIN}::Reshape"  # in disguise, or the exporter builds the traced shape in
_SMALL_PLANE = Scanner(beam="parallel", views=12, detector_cells=40, image_size=32)
_SMALL_CONE = _SMALL_PLANE.replace(
    beam="cone-flat",
    source_to_center_mm=100,
    source_to_detector_mm=100,
    detector_rows=10,
    image_slices=6,
)


def _node(
    name: str,
    inputs: tuple[Tensor, ...],
    shape: tuple[int, ...],
    dtype: torch.dtype = torch.float32,
    **attributes: Any,
) -> Tensor:
    version = 1 if name.startswith(OP_DOMAIN) else OPSET
    return torch.onnx.ops.symbolic(
        name,
        inputs,
        attributes,
        dtype=dtype,
        shape=shape,
        version=version,
    )


def _space_to_depth(self: Any, downscale_factor: int) -> Any:
    """The exporter's own translation has the traced shape built in.

    PyTorch 2.9 passes this one over unless its arguments have the operator's own names.
    """
    return opset18.SpaceToDepth(self, blocksize=downscale_factor)


class _SymbolicOperators(Operators):
    """Leaves a node in the trace for each operator, and for whatever depends on the scanner."""

    _loops = 0

    def run(self, name: str, attributes: Attributes, *inputs: Tensor) -> Tensor:
        slices = self.scanner.image_slices if name in VOLUME_JOBS else len(inputs[0])
        shape = output_shape(name, self.scanner, slices)
        fields = {key: list(v) if isinstance(v, tuple) else v for key, v in attributes.items()}
        plugin = {"plugin_version": "1", "plugin_namespace": OP_DOMAIN}  # for TensorRT's parser
        return _node(f"{OP_DOMAIN}::{name}", inputs, shape, torch.float32, **fields, **plugin)

    def begin(self, step: str, values: Tensor) -> Tensor:
        return _node(f"{OP_DOMAIN}::{_STEP_MARK}", (values,), values.shape, step=step)

    def pad(self, images: Tensor) -> Tensor:
        return _node("Pad", (images, self.constants["padding"]), images.shape)

    def crop(self, images: Tensor) -> Tensor:
        limits = torch.tensor([0, 0]), self.constants["image_shape"], torch.tensor([2, 3])
        return _node("Slice", (images, *limits), images.shape)

    def linear(self, name: str, values: Tensor) -> Tensor:
        return self.run(self.named(name), {} if "Framelet" in name else self.geometry, values)

    def end_to_end(self, stack: Tensor) -> Tensor:
        shape = 1, 1, len(stack) * stack.shape[2], stack.shape[3]
        return _node(_RESHAPE, (stack, torch.tensor([1, 1, -1, 0])), shape)

    def by_chunks(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        table, volume_shape = self.constants["chunks"], self.constants["padded_shape"]
        self._loops += 1  # tells the marks apart, or the exporter would merge them
        mark = f"{OP_DOMAIN}::{CHUNK_MARK}"
        images = function(_node(mark, (table,), table.shape[1:], torch.int64, loop=self._loops))
        chunks = _node(f"{OP_DOMAIN}::{GATHER_MARK}", (images,), (len(table), *images.shape))
        shape = self.scanner.image_slices, *images.shape[1:]
        volume, first = _node(_RESHAPE, (chunks, volume_shape), shape), torch.tensor([0])
        return _node("Slice", (volume, first, self.constants["slices"], first), shape)

    def wanted_slices(self, images: Tensor) -> Tensor:
        if not self.scanner.is_cone:
            return images
        limits = self.constants["wanted_start"], self.constants["wanted_stop"], torch.tensor([0])
        return _node("Slice", (images, *limits), images.shape)

    def prox(self, bands: Tensor, tau: Tensor, p: float) -> Tensor:
        return self.run("LpProx", {"p": p}, bands, tau)

    def penalty(self, images: Tensor) -> Tensor:
        if self.fused:
            return self.sparsify(images, images[:, :, :1, :1] * 0, 1.0)
        return self.linear("FrameletAdjoint", self.linear("Framelet", images))

    def _may_fuse(self, *inputs: Tensor) -> bool:
        return self.fused


class _Traced(nn.Module):
    """Takes the scanner's constants as inputs, so that the exporter cannot fold them away."""

    def __init__(self, model: Unrolled, ops: Operators, stages: int) -> None:
        super().__init__()
        self.model, self.ops, self.stages = model, ops, stages

    def forward(self, sinograms: Tensor, weights: Tensor, *constants: Tensor) -> Tensor:
        ops, own = self.ops, self.ops.constants
        ops.constants = dict(zip(own, constants, strict=True))
        takes_weights = self.model.architecture.revision > 3
        images = self.model(sinograms, ops, self.stages, weights if takes_weights else None)
        ops.constants = own
        return images


def export_graph(model: Unrolled, scanner: Scanner, stages: int, fused: bool) -> onnx.ModelProto:
    # Nothing of this scanner stays in the graph. Its size needs no padding.
    require_beam(model.architecture.cone, scanner, "these weights")
    small = _SMALL_CONE if scanner.is_cone else _SMALL_PLANE
    ops = _SymbolicOperators(small, fused=fused)
    constants = {WEIGHTS: torch.ones(1, 1, 1)}
    constants |= {f"bound.{name}": value for name, value in ops.constants.items()}
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore", FutureWarning)
        program = torch.onnx.export(
            _Traced(model, ops, stages).eval(),
            (
                torch.zeros(small.detector_rows or 1, *small.sinogram_shape[-2:]),
                *constants.values(),
            ),
            input_names=[INPUT, *constants],
            output_names=[OUTPUT],
            opset_version=OPSET,
            dynamo=True,
            custom_translation_table={torch.ops.aten.pixel_unshuffle.default: _space_to_depth},
            verbose=False,
        )
    assert program is not None
    exported: onnx.ModelProto = program.model_proto
    graph = exported.graph
    del graph.input[1:]
    used = {name for node in graph.node for name in node.input}
    graph.initializer.extend(
        onnx.numpy_helper.from_array(value.numpy(), name)
        for name, value in constants.items()
        if name in used
    )
    _name_by_step(graph)
    for part in (graph, *graph.node, *graph.initializer):
        del part.metadata_props[:]  # stack traces, with the paths of this machine
    for node in graph.node:
        if node.op_type == "Reshape":
            node.domain = ""
    fold_into_scans(graph)
    del exported.opset_import[:]
    exported.opset_import.extend(
        [helper.make_opsetid("", OPSET), helper.make_opsetid(OP_DOMAIN, 1)]
    )
    exported.ir_version, exported.producer_name, exported.producer_version = 8, "ihqsp", VERSION
    settings = {**model.architecture.model_dump(), "stages": stages, "fused": fused}
    set_metadata(exported, {SETTINGS_KEY: json.dumps({**settings, "precision": "fp32"})})
    return bind(exported, scanner, covers_beam=True)


def _name_by_step(graph: onnx.GraphProto) -> None:
    """Name nodes and their outputs after the last step mark before them, and drop the marks."""
    step, names = "scale", {OUTPUT: OUTPUT}
    kept: list[onnx.NodeProto] = []
    for node in graph.node:
        node.input[:] = [names.get(name, name) for name in node.input]
        if node.op_type == _STEP_MARK:
            step, names[node.output[0]] = node.attribute[0].s.decode(), node.input[0]
            continue
        node.name = f"{step}/{node.op_type}_{len(kept)}"
        node.output[:] = [
            names.setdefault(name, f"{node.name}:{index}") for index, name in enumerate(node.output)
        ]
        kept.append(node)
    del graph.node[:]
    graph.node.extend(kept)
