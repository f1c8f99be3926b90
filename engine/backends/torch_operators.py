"""The standard ONNX operators that our models use, as PyTorch functions.

All that is a setting is read as the graph loads. So no function waits for the device or copies from
the host, and a CUDA graph can record them. None changes its inputs.
"""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper
from torch import Tensor
from torch.nn import functional

from ihqsp.engine.errors import InputError

Function = Callable[..., Tensor]
_TYPES = {TensorProto.FLOAT: torch.float32, TensorProto.FLOAT16: torch.float16}
_ARITHMETIC = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mul": operator.mul,
    "Div": operator.truediv,
    "Pow": operator.pow,
}
_MOST_TINY_VALUES = 4096


def _product(left: Tensor, right: Tensor) -> Tensor:
    """A tiny one avoids cuBLAS, which keeps a workspace for each stream, and may round to TF32."""
    if right.shape[-1] * right.shape[-2] > _MOST_TINY_VALUES or left.numel() > _MOST_TINY_VALUES:
        return left @ right
    return (left.unsqueeze(-1) * right.unsqueeze(-3)).sum(-2)


_WITHOUT_SETTINGS: dict[str, Function] = {
    "Abs": torch.abs,
    "Exp": torch.exp,
    "Less": torch.lt,
    "Log": torch.log,
    "MatMul": _product,
    "Reciprocal": torch.reciprocal,
    "Relu": torch.relu,
    "Sqrt": torch.sqrt,
    "Where": torch.where,
}


class Node:
    """`inputs` are the tensors that its function takes: all that were not read as settings."""

    def __init__(self, node: onnx.NodeProto, constants: Mapping[str, np.ndarray]) -> None:
        self._node, self._constants, self._settings = node, constants, set[int]()
        self.attributes = {one.name: helper.get_attribute_value(one) for one in node.attribute}

    @property
    def inputs(self) -> list[str]:
        named = enumerate(self._node.input)
        return [name for place, name in named if name and place not in self._settings]

    def is_number(self, place: int) -> bool:
        values = self._constants.get(self._node.input[place])
        return values is not None and values.ndim == 0

    def setting(self, place: int, default: Any = None) -> Any:
        """A constant input, as a number or a list."""
        name = self._node.input[place] if place < len(self._node.input) else ""
        if name and name not in self._constants:
            raise self.unsupported(f"an input {place} that is not constant")
        self._settings.add(place)
        return self._constants[name].tolist() if name else default

    def require(self, name: str, value: Any, default: Any) -> None:
        """`default` is ONNX's, for an attribute that is left out."""
        if (found := self.attributes.get(name, default)) != value:
            raise self.unsupported(f"{name} = {found!r}")

    def unsupported(self, what: str) -> InputError:
        return InputError(
            f"the torch backend cannot run the model's node {self._node.name!r}, which has {what}; "
            "use another backend"
        )


def translate(
    node: onnx.NodeProto, constants: Mapping[str, np.ndarray]
) -> tuple[Function, list[str]]:
    """The node's function, and the names of its arguments."""
    read, kind = Node(node, constants), node.op_type
    if kind in _ARITHMETIC:
        function = _arithmetic(read, _ARITHMETIC[kind])
    elif kind in _WITHOUT_SETTINGS:
        function = _WITHOUT_SETTINGS[kind]
    elif kind in _WITH_SETTINGS:
        function = _WITH_SETTINGS[kind](read)
    else:
        raise read.unsupported(f"the operator {kind!r}")
    return function, read.inputs


def _arithmetic(node: Node, function: Callable[[Any, Any], Tensor]) -> Function:
    """A number that is passed by value lets PyTorch use its vector loads."""
    if node.is_number(1):
        right = node.setting(1)
        return lambda left: function(left, right)
    if node.is_number(0):
        left = node.setting(0)
        return lambda right: function(left, right)
    return function


def _reduction(function: Callable[[Tensor, list[int], bool], Tensor]) -> Callable[[Node], Function]:
    def build(node: Node) -> Function:
        node.require("noop_with_empty_axes", 0, 0)
        axes, keeps_axes = node.setting(1, []), bool(node.attributes.get("keepdims", 1))
        return lambda values: function(values, axes, keeps_axes)

    return build


def _cumulative_sum(node: Node) -> Function:
    node.require("exclusive", 0, 0)
    node.require("reverse", 0, 0)
    axis = node.setting(1)
    return lambda values: values.cumsum(axis)


def _clip(node: Node) -> Function:
    low, high = node.setting(1), node.setting(2)
    return lambda values: values.clamp(low, high)


def _slice(node: Node) -> Function:
    starts, stops = node.setting(1), node.setting(2)
    axes, steps = node.setting(3, range(len(starts))), node.setting(4, [1] * len(starts))
    if min(steps) < 1:
        raise node.unsupported("a negative step")
    parts = dict(zip(axes, map(slice, starts, stops, steps), strict=True))

    def cut(values: Tensor) -> Tensor:
        index = [slice(None)] * values.ndim
        for axis, part in parts.items():
            index[axis] = part
        return values[tuple(index)]

    return cut


def _gather(node: Node) -> Function:
    axis = node.attributes.get("axis", 0)
    if axis < 0:
        raise node.unsupported(f"axis = {axis}")
    return lambda values, indices: values.index_select(axis, indices.flatten()).reshape(
        values.shape[:axis] + indices.shape + values.shape[axis + 1 :]
    )


def _concatenate(node: Node) -> Function:
    axis = node.attributes["axis"]
    return lambda *parts: torch.cat(parts, axis)


def _pad(node: Node) -> Function:
    node.require("mode", b"constant", b"constant")
    ends = np.reshape(node.setting(1), (2, -1))
    from_last_axis, value = ends.T[::-1].ravel().tolist(), node.setting(2, 0)
    return lambda values: (
        functional.pad(values, from_last_axis, value=value) if ends.any() else values
    )


def _reshape(node: Node) -> Function:
    node.require("allowzero", 0, 0)
    shape = node.setting(1)
    return lambda values: values.reshape([n or values.shape[axis] for axis, n in enumerate(shape)])


def _squeeze(node: Node) -> Function:
    axes = node.setting(1)
    return lambda values: values.squeeze(axes)


def _transpose(node: Node) -> Function:
    order = node.attributes["perm"]
    return lambda values: values.permute(order)


def _unsqueeze(node: Node) -> Function:
    axes = node.setting(1)

    def expand(values: Tensor) -> Tensor:
        rank = values.ndim + len(axes)
        for axis in sorted(axis % rank for axis in axes):
            values = values.unsqueeze(axis)
        return values

    return expand


def _space_to_depth(node: Node) -> Function:
    """ONNX has the old channel as the fastest axis of the new ones, unlike pixel_unshuffle."""
    size = node.attributes["blocksize"]
    return lambda images: (
        images.unflatten(3, (-1, size)).unflatten(2, (-1, size)).permute(0, 3, 5, 1, 2, 4)
    ).flatten(1, 3)


def _depth_to_space(node: Node) -> Function:
    node.require("mode", b"CRD", b"DCR")
    size = node.attributes["blocksize"]
    return lambda blocks: functional.pixel_shuffle(blocks, size)


def _resize(node: Node) -> Function:
    node.require("mode", b"nearest", b"nearest")
    node.require("nearest_mode", b"floor", b"round_prefer_floor")
    node.require("coordinate_transformation_mode", b"asymmetric", b"half_pixel")
    scales = node.setting(2, [])
    if scales[:2] != [1, 1]:
        raise node.unsupported(f"the scales {scales}")
    return lambda images: functional.interpolate(images, scale_factor=scales[2:])


def _average_pool(node: Node) -> Function:
    node.require("pads", [0] * 4, [0] * 4)
    node.require("ceil_mode", 0, 0)
    node.require("auto_pad", b"NOTSET", b"NOTSET")
    shape, strides = node.attributes["kernel_shape"], node.attributes.get("strides", 1)
    return lambda images: functional.avg_pool2d(images, shape, strides)


def _convolution(node: Node) -> Function:
    pads = node.attributes.get("pads", [0] * 4)
    node.require("pads", pads[:2] * 2, pads)
    node.require("auto_pad", b"NOTSET", b"NOTSET")
    # Unlike conv2d, this takes cuDNN's settings for one call, and not from the user's process.
    settings = {
        "stride": node.attributes.get("strides", [1, 1]),
        "padding": pads[:2],
        "dilation": node.attributes.get("dilations", [1, 1]),
        "transposed": False,
        "output_padding": [0, 0],
        "groups": node.attributes.get("group", 1),
        "benchmark": False,
        "deterministic": True,
        "cudnn_enabled": True,
        "allow_tf32": False,
    }
    return lambda images, weights, bias=None: torch._convolution(images, weights, bias, **settings)


def _cast(node: Node) -> Function:
    if (kind := _TYPES.get(node.attributes["to"])) is None:
        raise node.unsupported(f"the type {node.attributes['to']}")
    return lambda values: values.to(kind, memory_format=layout_for(kind, values.ndim))


def layout_for(kind: torch.dtype, rank: int) -> torch.memory_format:
    """Tensor cores take FP16 with the channels innermost. Our own kernels take plain FP32."""
    return torch.channels_last if (kind, rank) == (torch.float16, 4) else torch.contiguous_format


def _quantise(node: Node) -> Function:
    """Our models are symmetric, and only their weights have a scale for each channel."""
    if not node.is_number(1) or node.setting(2) != 0:
        raise node.unsupported("a grid that is not one symmetric scale")
    return lambda values, scale: (values / scale).round().clamp(-128, 127).to(torch.int8)


def _dequantise(node: Node) -> Function:
    if np.any(node.setting(2, 0)):
        raise node.unsupported("a zero point")
    axis = node.attributes.get("axis", 1)
    return lambda integers, scales: integers * scales.reshape(-1, *[1] * (integers.ndim - 1 - axis))


_WITH_SETTINGS: dict[str, Callable[[Node], Function]] = {
    "AveragePool": _average_pool,
    "Cast": _cast,
    "Clip": _clip,
    "Concat": _concatenate,
    "Conv": _convolution,
    "CumSum": _cumulative_sum,
    "DepthToSpace": _depth_to_space,
    "DequantizeLinear": _dequantise,
    "Gather": _gather,
    "Pad": _pad,
    "QuantizeLinear": _quantise,
    "ReduceMax": _reduction(torch.amax),
    "ReduceSum": _reduction(torch.sum),
    "Reshape": _reshape,
    "Resize": _resize,
    "Slice": _slice,
    "SpaceToDepth": _space_to_depth,
    "Squeeze": _squeeze,
    "Transpose": _transpose,
    "Unsqueeze": _unsqueeze,
}
