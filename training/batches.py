"""Simulated scans in batches that share a scanner. All of it runs on the CPU, and may run ahead."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ihqsp.engine.graph import scanner_constants
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.training.config import Config, Phase
from ihqsp.training.simulation.samples import Hazards, Sample, draw_setting, scan_slice
from ihqsp.training.simulation.slabs import draw_slab_setting, scan_slab
from ihqsp.training.simulation.troubles import with_troubles
from ihqsp.training.slices import Slice


class Batch(NamedTuple):
    scanner: Scanner
    constants: dict[str, np.ndarray]  # the scanner's; in 2D, with a strength for each scan
    sinograms: Floats  # [scans, *scanner.sinogram_shape]
    truths: Floats  # [scans, *scanner.image_shape]
    # The fields of `Sample`, in those shapes. One that no scan has is None.
    weights: Floats | None = None
    care: Floats | None = None
    signals: Floats | None = None
    signal_labels: NDArray[np.uint8] | None = None

    def each_scan(self) -> Iterator["Batch"]:
        for index in range(len(self.truths)):
            one, constants = slice(index, index + 1), dict(self.constants)
            if not self.scanner.is_cone:
                constants["bound.strength"] = constants["bound.strength"][one]
            arrays: list[Any] = [values if values is None else values[one] for values in self[2:]]
            yield Batch(self.scanner, constants, *arrays)


def draw_batch(
    patients: Sequence[Sequence[Slice]],
    base: Scanner,
    config: Config,
    phase: Phase,
    count: int,
    rng: np.random.Generator,
) -> Batch:
    if base.is_cone:
        setting = draw_slab_setting(base, config, phase, rng)
        scan = partial(scan_slab, patients, config, phase, rng)
    else:
        variety = config.vary_scanner, config.shapes_share, phase.small_share
        setting = draw_setting(base, *variety, rng)
        hazards = Hazards(*(getattr(config, name) for name in Hazards._fields))
        slices = list(chain(*patients))
        scan = partial(scan_slice, slices, config.vary_scanner, config.flawed_share, hazards, rng)
    samples = [scan(setting)]
    samples += [scan(setting.for_another(config.shapes_share, rng)) for _ in range(count - 1)]
    samples = [with_troubles(sample, config, rng) for sample in samples]
    constants = scanner_constants(setting.scanner, threads=torch.get_num_threads())
    if not base.is_cone:
        strengths = np.array([sample.strength for sample in samples], np.float32)
        constants["bound.strength"] = strengths.reshape(-1, 1, 1, 1)
    sinograms = np.array([sample.sinogram for sample in samples], np.float32)
    truths = np.array([sample.truth for sample in samples], np.float32)
    return Batch(
        setting.scanner,
        constants,
        sinograms,
        truths,
        _stacked(samples, "weights", sinograms),
        _stacked(samples, "care", truths),
        _stacked(samples, "signals", truths),
        _stacked(samples, "signal_labels", truths, np.uint8),
    )


def _stacked(samples: Sequence[Sample], field: str, like: Floats, dtype: Any = np.float32) -> Any:
    values = [getattr(sample, field) for sample in samples]
    if not any(map(np.ndim, values)):
        return None
    return np.array([np.broadcast_to(one, like.shape[1:]) for one in values], dtype)
