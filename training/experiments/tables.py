"""The comparison of methods, and the sweep of p."""

import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.methods import LEARNED_METHODS, is_direct
from ihqsp.runtime.options import SolverOptions
from ihqsp.runtime.reconstructor import Reconstructor
from ihqsp.training.experiments.cases import Cases, score


class Trial(NamedTuple):
    """What every experiment runs on."""

    cases: Cases
    slices: Sequence[int]
    methods: Sequence[str]
    views: Sequence[int]
    noises: Sequence[str]
    model: Path | None
    threads: int | None
    detail: float | None = None

    def reconstructor(
        self, method: str, views: int, solver: SolverOptions | None = None
    ) -> Reconstructor:
        model = self.model if method in LEARNED_METHODS else None
        detail, scanner = None if is_direct(method) else self.detail, Scanner.paper(views)
        return Reconstructor(
            scanner, method, model=model, threads=self.threads, detail=detail, solver=solver
        )

    def scans(self) -> Iterator[tuple[str, int]]:
        return ((noise, views) for noise in self.noises for views in self.views)


def row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def heading(*names: str) -> Iterable[str]:
    return row(*names), row(*["---"] * len(names))


def _measure(trial: Trial, reconstruct: Reconstructor, noise: str) -> list[str]:
    sinograms = trial.cases.sinograms(reconstruct.scanner.views, noise)[trial.slices]
    start_s = time.process_time()
    images = reconstruct(sinograms)
    seconds = (time.process_time() - start_s) / len(images)
    pairs = zip(images, trial.cases.truth[trial.slices], strict=True)
    psnr_db, ssim, mae, rmse = np.mean([score(*pair) for pair in pairs], 0)
    return [f"{psnr_db:.2f}", f"{ssim:.4f}", f"{mae:.2f}", f"{rmse:.2f}", f"{seconds:.2f}"]


_SCORES = "PSNR, dB", "SSIM", "MAE", "RMSE", "CPU s per slice"


def compare_methods(trial: Trial) -> Iterator[str]:
    yield from heading("noise", "views", "method", *_SCORES)
    for noise, views in trial.scans():
        for method in trial.methods:
            yield row(
                noise, views, method, *_measure(trial, trial.reconstructor(method, views), noise)
            )


def sweep_p(trial: Trial) -> Iterator[str]:
    yield from heading("noise", "views", "p", *_SCORES)
    for noise, views in trial.scans():
        for p in (0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0):
            reconstruct = trial.reconstructor("ihqsp-cg", views, SolverOptions(p=p))
            yield row(noise, views, p, *_measure(trial, reconstruct, noise))
