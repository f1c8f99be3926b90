"""The parts of the study. Each is one method's row, or its detectability."""

import time
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import torch

from experiments import detectability, picture
from experiments.classical import bm3d_fbp
from experiments.classical.tuning import tune
from experiments.learned.recipes import RECIPES, REPEATS, WEIGHTS_OF
from experiments.learned.trainer import train
from experiments.record import Record
from experiments.report import ABLATIONS, DETECTION_STRENGTH, DETECTION_VIEWS, TABLE
from experiments.study import PAPER_NOISES, PAPER_VIEWS, USUAL_SCAN, Method, Reconstruct, Study
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.commands.machine import hardware
from ihqsp.runtime.reconstructor import Reconstructor
from ihqsp.training.experiments.cases import score

EVERY = {"bm3d": 4, "pwls-cscgr": 4}  # a slow method takes every so-manyth test slice
FBP_VIEWS = (*DETECTION_VIEWS, 120, 270, 360, 720)  # to find how many match net
STRENGTHS = (0.06, 0.12, 0.25, 0.5, 1.0, 2.0)  # tried at the usual scan


def _shipped(name: str, strength: float = 1, detail: float | None = None) -> Method:
    settings: dict[str, Any] = {"strength": strength, "detail": detail, "threads": 1}
    return lambda views: Reconstructor(Scanner.paper(views), name, **settings)


def _method(name: str, study: Study, record: Record) -> Method:
    """Trained or tuned, if it has not been yet."""
    if name in RECIPES:
        torch.manual_seed(seed := int(name in REPEATS))
        network = RECIPES[name]()
        checkpoint = record.working_file(WEIGHTS_OF.get(name, name), ".safetensors")
        run = train(network, study.training, 60 * record.settings["minutes"], checkpoint, seed)
        if name not in WEIGHTS_OF:
            record.get("training", lambda: run | {"processor": hardware()["cpu"]})
        return network.for_views
    if name == "bm3d":
        search = partial(tune, bm3d_fbp.for_views, bm3d_fbp.START, 1.3, study.validation, 4)
        return partial(bm3d_fbp.for_views, **record.get("tuned", search))
    if name == "pwls-cscgr":
        from experiments.classical import cscgr

        filters = record.array("filters", lambda: cscgr.learn_filters(study.training))

        def build(views: int, **settings: float) -> Any:
            return cscgr.for_scanner(filters, Scanner.paper(views), **settings)

        search = partial(tune, build, cscgr.START, 2, study.validation, 4)
        return partial(build, **record.get("tuned", search))
    return _shipped(name, detail=0)  # as the other baselines have none


def _scores(study: Study, method: Method, views: int, noise: str, every: int) -> dict[str, Any]:
    reconstruct, start_s = method(views), time.process_time()
    images = [*map(reconstruct, study.test.sinograms(views, noise)[::every])]
    cpu_s = (time.process_time() - start_s) / len(images)
    psnr_db, ssim, *_ = np.transpose([*map(score, images, study.test.truth[::every])])
    rounded = {"psnr_db": psnr_db.round(3), "ssim": ssim.round(4), "cpu_s": round(cpu_s, 2)}
    return {"every": every, **rounded}


def _score_row(name: str, study: Study, record: Record) -> None:
    """A finished row needs no weights, so they can be deleted."""
    ready = cache(partial(_method, name, study, record))

    def method(views: int) -> Reconstruct:
        return ready()(views)

    scans = [*product(PAPER_VIEWS, PAPER_NOISES)] if name in TABLE else []
    if name in ABLATIONS | REPEATS:
        scans += [(USUAL_SCAN[0], noise) for noise in (*PAPER_NOISES, "low-dose")]
    for views, noise in scans:
        scores = partial(_scores, study, method, views, noise, EVERY.get(name, 1))
        record.get(f"{noise}/{views}", scores)
    if name in picture.METHODS:
        panel = record.path.with_suffix(".png")
        if not panel.exists():
            record.forget(picture.KEY)
        record.get(picture.KEY, partial(picture.save_panel, method, panel))


def _detect(name: str, study: Study, record: Record) -> None:
    scans = [(views, 1.0) for views in (FBP_VIEWS if name == "fbp" else DETECTION_VIEWS)]
    if name == "net":
        scans += [(USUAL_SCAN[0], strength) for strength in STRENGTHS]
        scans += [(views, DETECTION_STRENGTH) for views in DETECTION_VIEWS]
    for views, strength in scans:
        measure = partial(detectability.measure, study, views, _shipped(name, strength)(views))
        record.get(f"{views}/{strength:g}", measure)


def _score_strengths(study: Study, record: Record) -> None:
    for strength in STRENGTHS:
        scores = partial(_scores, study, _shipped("net", strength), *USUAL_SCAN, 1)
        record.get(f"{strength:g}", scores)


PARTS: dict[str, Callable[[Study, Record], None]] = {
    **{name: partial(_score_row, name) for name in TABLE | ABLATIONS | REPEATS},
    **{f"detect-{name}": partial(_detect, name) for name in ("fbp", "ihqsp-cg", "net")},
    "strengths": _score_strengths,
}
