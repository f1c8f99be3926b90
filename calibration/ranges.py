"""Collects the magnitudes of the networks' activations, and chooses where to clip them."""

from collections import defaultdict

import numpy as np
import onnx
from numpy.typing import NDArray

from ihqsp.calibration.networks import Probe, convolutions, input_probe, inputs_of, split_networks
from ihqsp.engine.errors import InputError
from ihqsp.engine.graph import INPUT
from ihqsp.engine.kernels import Floats

PERCENTILE = 99.999
# A float's upper 16 bits number its bin: 128 bins an octave, so no range need be known beforehand.
_DROPPED_BITS = 16
_FINITE_BINS = 0x7F80
_EDGES = (np.arange(_FINITE_BINS, dtype=np.uint32) << _DROPPED_BITS).view(np.float32).astype(float)
_LEVELS, _BINS_PER_LEVEL = 128, 16


class Magnitudes:
    """A histogram of one tensor's magnitudes. Zeros are left out: they quantise exactly."""

    def __init__(self) -> None:
        self._counts = np.zeros(_FINITE_BINS - 1, np.int64)

    def add(self, values: Floats) -> None:
        counts = np.bincount(
            np.abs(values).ravel().view(np.uint32) >> _DROPPED_BITS, minlength=_FINITE_BINS
        )
        if counts[_FINITE_BINS - 1 :].any():
            raise InputError("a network's values are not finite; check the sinograms and the model")
        self._counts[1:] += counts[1 : _FINITE_BINS - 1]

    def limit(self, method: str) -> float:
        """The magnitude that the largest integer is to stand for."""
        if not self._counts.any():
            return 1.0
        below = np.concatenate([[0], self._counts.cumsum()])
        share = PERCENTILE / 100 if method == "percentile" else 1
        limit = float(_EDGES[np.searchsorted(below, share * below[-1])])
        if method != "entropy":
            return limit
        edges = np.linspace(0, limit, _LEVELS * _BINS_PER_LEVEL + 1)
        counts = np.diff(np.interp(edges, _EDGES, below))
        widths = range(2, _BINS_PER_LEVEL + 1)
        return limit * min(widths, key=lambda width: _divergence(counts, width)) / _BINS_PER_LEVEL


def _divergence(counts: NDArray[np.float64], bins_per_level: int) -> float:
    """Kullback-Leibler, from the clipped distribution to what its levels can tell apart."""
    kept = counts[: _LEVELS * bins_per_level]
    clipped = kept.copy()
    clipped[-1] += counts[len(kept) :].sum()
    filled = (clipped > 0).reshape(_LEVELS, -1)
    means = kept.reshape(_LEVELS, -1).sum(1) / np.maximum(filled.sum(1), 1)
    exact = clipped[filled.ravel()]
    coarse = np.maximum(np.repeat(means, filled.sum(1)), 1e-9)
    exact, coarse = exact / exact.sum(), coarse / coarse.sum()
    return float(np.sum(exact * np.log(exact / coarse)))


def collect_limits(
    model: onnx.ModelProto, sinograms: Floats, method: str, threads: int
) -> dict[str, float]:
    """The limit of every convolution's input and output, by tensor name.

    Stages may share weights but see different values, so each has limits of its own. The hidden
    layers of one stage of one slice are in memory at a time.
    """
    networks = split_networks(model)
    probes = []
    for network in networks:
        ends = {name for node in convolutions(network) for name in (node.input[0], node.output[0])}
        probes.append(Probe(network, sorted(ends - {*inputs_of(network)}), threads))
    inputs_from = input_probe(model, networks, threads)
    histograms: dict[str, Magnitudes] = defaultdict(Magnitudes)
    for sinogram in sinograms:
        seen = inputs_from({INPUT: sinogram[None]})
        for name, values in seen.items():
            histograms[name].add(values)
        for probe in probes:
            for name, values in probe(seen).items():
                if name not in seen:
                    histograms[name].add(values)
    return {name: histogram.limit(method) for name, histogram in histograms.items()}
