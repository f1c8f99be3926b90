"""Lowers as many layers as a tolerance allows, and checks the result on other slices."""

from bisect import bisect_left
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import onnx

from ihqsp.calibration import TOLERANCES_DB
from ihqsp.calibration.lower import lower, settings_of
from ihqsp.calibration.networks import convolutions
from ihqsp.calibration.quality import Trial, rescan
from ihqsp.calibration.ranges import collect_limits
from ihqsp.calibration.sensitivity import Lowering, rank_layers
from ihqsp.engine.errors import InputError
from ihqsp.engine.graph import bind
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner

# The search aims at this share of the tolerance, which leaves room for slices that it never saw.
SEARCH_SHARE = 0.6
_SEARCH_STEPS = 31  # five trials tell them apart


@dataclass(frozen=True)
class Calibration:
    model: onnx.ModelProto
    layers: int
    fp32_layers: list[str]
    fp32_psnr_db: float  # this and the losses are of the held-out slices
    losses_db: list[float]
    tolerance_db: float

    @property
    def loss_db(self) -> float:
        return float(np.mean(self.losses_db))

    @property
    def passed(self) -> bool:
        return self.loss_db <= self.tolerance_db


def calibrate(
    model: onnx.ModelProto,
    scanner: Scanner,
    precision: str,
    sinograms: Floats,
    truth: Floats | None = None,
    *,
    ranges: str = "minmax",
    tolerance_db: float | None = None,
    threads: int = 1,
    notify: Callable[[str], None] = lambda message: None,
) -> Calibration:
    """Slices 0, 2, 4, ... calibrate, and slices 1, 3, 5, ... only judge the result."""
    if (stored := settings_of(model).get("precision", "fp32")) != "fp32":
        raise InputError(f"the model is {stored} already; give the FP32 model that it came from")
    if len(sinograms) < 2:
        raise InputError(
            "calibration needs at least 2 different slices that are not empty: "
            "one to calibrate on and one to check the result"
        )
    tolerance_db = tolerance_db or TOLERANCES_DB[precision]
    model = bind(model, scanner)
    layers = [node.name for node in convolutions(model)]
    if not layers:
        raise InputError("the model has no network; give one written by `python -m export.build`")

    notify(f"reconstructing {len(sinograms)} slices in FP32")
    scans = sinograms
    if truth is None:
        scans, truth = rescan(model, scanner, sinograms, threads)
    tuning, held_out = (Trial(model, scans[at::2], truth[at::2], threads) for at in (0, 1))
    limits = {}
    if precision == "int8":
        notify(f"collecting activation ranges ({ranges})")
        limits = collect_limits(model, sinograms[::2], ranges, threads)

    def lowering(graph: onnx.ModelProto, chosen: Collection[str]) -> onnx.ModelProto:
        return lower(graph, precision, chosen, limits)

    kept: list[str] = []
    aim_db = SEARCH_SHARE * tolerance_db
    losses_db = tuning.losses_db(lowering(model, layers))
    if losses_db.mean() > aim_db:
        notify(f"lowering every layer costs {losses_db.mean():.3f} dB; finding the sensitive ones")
        ranked = rank_layers(model, lowering, scans[::2][losses_db.argmax()], threads)
        kept = _fewest_to_keep(model, lowering, ranked, tuning, aim_db)
    lowered = lowering(model, set(layers) - set(kept))
    losses_db = held_out.losses_db(lowered)
    return Calibration(
        lowered, len(layers), kept, held_out.fp32_psnr_db, losses_db.tolist(), tolerance_db
    )


def _fewest_to_keep(
    model: onnx.ModelProto, lowering: Lowering, ranked: list[str], trial: Trial, aim_db: float
) -> list[str]:
    """At most half of the layers: with more in FP32, the model would not deserve its name."""
    counts = np.unique(np.linspace(1, len(ranked) // 2, _SEARCH_STEPS).astype(int)).tolist()

    def suffices(count: int) -> bool:
        return bool(trial.losses_db(lowering(model, ranked[count:])).mean() <= aim_db)

    return ranked[: counts[bisect_left(counts, True, hi=len(counts) - 1, key=suffices)]]
