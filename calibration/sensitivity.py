"""Ranks the convolutions by the harm that lowering each one does to the final image."""

from collections.abc import Callable, Collection

import numpy as np
import onnx

from ihqsp.calibration.fp16 import with_true_rounding
from ihqsp.calibration.networks import Probe, convolutions, input_probe, split_networks
from ihqsp.calibration.quality import energy, reconstruct
from ihqsp.engine.graph import INPUT
from ihqsp.engine.kernels import Floats

Lowering = Callable[[onnx.ModelProto, Collection[str]], onnx.ModelProto]


def rank_layers(
    model: onnx.ModelProto, lowering: Lowering, sinogram: Floats, threads: int
) -> list[str]:
    """The layers' names, the most sensitive first.

    One reconstruction a stage shows how much of that stage's rounding reaches the image. Its layers
    share this harm as they disturb their own network's output, which takes no projection to see.
    """
    networks = split_networks(model)
    seen = input_probe(model, networks, threads)({INPUT: sinogram[None]})
    exact = reconstruct(model, sinogram[None], threads)
    harm: dict[str, float] = {}
    for network in networks:
        layers = [node.name for node in convolutions(network)]
        stage_harm = _distance(reconstruct(lowering(model, layers), sinogram[None], threads), exact)
        expected = _output(network, seen, threads)
        changes = {
            layer: _distance(_output(lowering(network, [layer]), seen, threads), expected)
            for layer in layers
        }
        total = sum(changes.values()) or 1
        harm |= {layer: stage_harm * change / total for layer, change in changes.items()}
    return sorted(harm, key=harm.__getitem__, reverse=True)


def _output(network: onnx.ModelProto, values: dict[str, Floats], threads: int) -> Floats:
    name = network.graph.output[0].name
    return Probe(with_true_rounding(network), [name], threads)(values)[name][0]


def _distance(actual: Floats, expected: Floats) -> float:
    """Squared. An overflow counts as very far, in a way that still sorts."""
    return float(np.fmin(energy(actual - expected).sum(), 1e100))
