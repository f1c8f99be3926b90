"""Lowers a model's networks to FP16 or INT8. All else stays in FP32."""

import json
from collections.abc import Collection, Mapping

import onnx

from ihqsp.calibration.int8 import to_int8
from ihqsp.calibration.networks import convolutions
from ihqsp.engine.fp16 import to_fp16
from ihqsp.engine.graph import SETTINGS_KEY, metadata, seal, set_metadata


def settings_of(model: onnx.ModelProto) -> dict[str, object]:
    return dict(json.loads(metadata(model).get(SETTINGS_KEY, "{}")))


def lower(
    model: onnx.ModelProto, precision: str, layers: Collection[str], limits: Mapping[str, float]
) -> onnx.ModelProto:
    """A sealed copy in which the convolutions named in `layers` have this precision."""
    lowered = to_fp16(model, layers) if precision == "fp16" else to_int8(model, layers, limits)
    kept = [node.name for node in convolutions(model) if node.name not in layers]
    settings = {**settings_of(model), "precision": precision, "fp32_layers": kept}
    set_metadata(lowered, {SETTINGS_KEY: json.dumps(settings)})
    seal(lowered)
    return lowered
