"""The study's tables, as Markdown. A row whose figures are missing is left out."""

import csv
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from experiments import observer
from experiments.detectability import DISCS
from experiments.learned.recipes import REPEATS, WEIGHTS_OF
from experiments.record import Figures
from experiments.study import PAPER_NOISES, PAPER_VIEWS, USUAL_SCAN
from ihqsp.training.experiments.tables import heading, row

TABLE = {
    "fbp": "FBP",
    "bm3d": "BM3D",
    "hqs-cg": "HQS-CG",
    "hqsp-cg": "HQSp-CG",
    "pwls-cscgr": "PWLS-CSCGR",
    "ihqsp-cg": "IHQSp-CG",
    "pdnet": "PDNet",
    "fbpnet": "FBPNet",
    "metainvnet": "MetaInvNet",
    "net-lite": "IHQSp-Net* (`net-lite`)",
    "ihqsp-net": "IHQSp-Net",
    "net": "The shipped `net`",
}
REFERENCE = "ihqsp-net"
ABLATIONS = {
    "ihqsp-net": "Ours",
    "as-written": "The paper's, as written",
    "as-written-guess": "The same weights, with the last û as the image",
    "no-ray-weights": "Ours without ray weights",
    "no-correction": "Ours without the correction input",
    "no-last-lead": "Ours with `last_lead` = 0",
    "no-inertia": "Ours without inertia",
    "metainvnet": "Ours without inertia, and with p = 1",
}
DETECTION_VIEWS = (60, 90, 180)
DETECTION_STRENGTH = 0.12  # the best for detection on the validation slices
DETECTED = (("fbp", 1), ("ihqsp-cg", 1), ("net", 1), ("net", DETECTION_STRENGTH))
SCANS = [f"{noise}/{views}" for noise, views in product(PAPER_NOISES, PAPER_VIEWS)]
SCAN_NAMES = [scan.replace("/", " ") for scan in SCANS]
DISC_NAMES = [f"{diameter_mm} mm, {contrast_hu} HU" for diameter_mm, contrast_hu in DISCS.items()]


def _has(figures: Figures, name: str) -> bool:
    return all(f"{name}/{scan}" in figures for scan in SCANS)


def _margins_db(figures: Figures, name: str, scan: str, over: str = REFERENCE) -> observer.Array:
    """For each slice that both have."""
    own = figures[f"{name}/{scan}"]
    return np.subtract(own["psnr_db"], figures[f"{over}/{scan}"]["psnr_db"][:: own["every"]])


def _usual(figures: Figures, name: str) -> Any:
    return figures[f"{name}/{USUAL_SCAN[1]}/{USUAL_SCAN[0]}"]


def _quality_row(figures: Figures, name: str, every: int = 1) -> str:
    """Of every so-manyth slice that the method has."""
    usual = _usual(figures, name)
    cells = (f"{np.mean(figures[f'{name}/{scan}']['psnr_db'][::every]):.2f}" for scan in SCANS)
    ssim = usual["ssim"][::every]
    note = "" if usual["every"] == every == 1 else f", {len(ssim)} slices"
    return row(TABLE[name] + note, *cells, f"{np.mean(ssim):.3f}", f"{usual['cpu_s']:.2f}")


def quality(figures: Figures) -> Iterator[str]:
    """The slow methods come last, with the reference on their slices."""
    every = {name: _usual(figures, name)["every"] for name in TABLE if _has(figures, name)}
    yield from heading("method", *SCAN_NAMES, "SSIM", "CPU s")
    for step in sorted(set(every.values())):
        yield from (_quality_row(figures, name) for name in every if every[name] == step)
        if step > 1 and REFERENCE in every:
            yield _quality_row(figures, REFERENCE, step)


def margins(figures: Figures) -> Iterator[str]:
    with Path(__file__).with_name("paper_psnr_db.csv").open() as file:
        paper = {line["method"]: line for line in csv.DictReader(file)}
    yield from heading("method", *SCAN_NAMES)
    for name in paper:
        if name != REFERENCE and _has(figures, name) and _has(figures, REFERENCE):
            ours = (_margins_db(figures, name, scan).mean() for scan in SCANS)
            theirs = (float(paper[name][scan]) - float(paper[REFERENCE][scan]) for scan in SCANS)
            yield row(TABLE[name], *map("{:+.1f} ({:+.1f})".format, ours, theirs))


def _changes(figures: Figures, labels: dict[str, str]) -> Iterator[str]:
    """The first network's PSNR, and each other's change from it."""
    noises, first = (*PAPER_NOISES, "low-dose"), next(iter(labels))
    scans = [f"{noise}/{USUAL_SCAN[0]}" for noise in noises]
    yield from heading("network", "steps", *noises)
    for name, label in labels.items():
        if not all(f"{one}/{scans[-1]}" in figures for one in (name, first)):
            continue
        if name == first:
            cells = [f"{np.mean(figures[f'{name}/{scan}']['psnr_db']):.2f}" for scan in scans]
        else:
            changes = (_margins_db(figures, name, scan, first) for scan in scans)
            cells = [f"{d.mean():+.2f} ± {d.std(ddof=1) / len(d) ** 0.5:.2f}" for d in changes]
        run = figures.get(f"{WEIGHTS_OF.get(name, name)}/training", {})
        yield row(label, run.get("steps", ""), *cells)


def ablations(figures: Figures) -> Iterator[str]:
    return _changes(figures, ABLATIONS)


def repeats(figures: Figures) -> Iterator[str]:
    return _changes(figures, {again: ABLATIONS[name] for again, name in REPEATS.items()})


def budgets(figures: Figures) -> Iterator[str]:
    yield from heading("network", "parameters", "core-minutes", "steps")
    for name, label in (TABLE | {"as-written": "IHQSp-Net, as written"}).items():
        if run := figures.get(f"{name}/training"):
            yield row(label, f"{run['parameters']:,}", f"{run['core_minutes']:.0f}", run["steps"])


def _measured(figures: Figures, method: str) -> dict[tuple[int, float], Figures]:
    """By views and strength."""
    keys = (key.split("/") for key in figures if key.startswith(f"detect-{method}/"))
    return dict(sorted(((int(k[1]), float(k[2])), figures["/".join(k)]) for k in keys))


def _with_error(disc: Figures) -> str:
    moments = np.array(disc["test"])
    return f"{observer.detectability(moments):.2f} ± {observer.resampled(moments).std():.2f}"


def _label(method: str, strength: float) -> str:
    return f"`{method}`" if strength == 1 else f"`{method}`, strength {strength:g}"


def detectability(figures: Figures) -> Iterator[str]:
    yield from heading("views", "method", *DISC_NAMES)
    for views, (method, strength) in product(DETECTION_VIEWS, DETECTED):
        if discs := _measured(figures, method).get((views, strength)):
            yield row(views, _label(method, strength), *map(_with_error, discs.values()))


def matching_views(views: list[int], fbp: observer.Array, wanted: observer.Array) -> observer.Array:
    """Where FBP's d′ [views, sample] reaches `wanted` [sample]. Outside the range, 0 or inf."""
    rising = np.maximum.accumulate(fbp).T
    logs = [
        np.interp(level, curve, np.log(views), left=-np.inf, right=np.inf)
        for level, curve in zip(wanted, rising, strict=True)
    ]
    return np.exp(logs)


def views_to_match(figures: Figures) -> Iterator[str]:
    fbp, net = _measured(figures, "fbp"), _measured(figures, "net")
    counts = [views for views, _ in fbp]

    def shown(views: float) -> str:
        outside = f"under {counts[0]}" if views == 0 else f"over {counts[-1]}"
        return f"{views:.0f}" if 0 < views < np.inf else outside

    yield from heading("views", "method", *DISC_NAMES)
    for strength, views in product((1, DETECTION_STRENGTH), DETECTION_VIEWS):
        if not fbp or (views, strength) not in net:
            continue
        cells = []
        for name, disc in net[views, strength].items():
            *curve, wanted = (
                observer.resampled(np.array(one["test"]))
                for one in (*(discs[name] for discs in fbp.values()), disc)
            )
            found = matching_views(counts, np.array(curve), wanted)
            quantiles = np.quantile(found, (0.5, 0.025, 0.975), method="nearest")
            cells.append("{} ({} to {})".format(*map(shown, quantiles)))
        yield row(views, _label("net", strength), *cells)


def strengths(figures: Figures) -> Iterator[str]:
    yield from heading("`--strength`", *DISC_NAMES, "mean d′ on validation", "PSNR, dB")
    for (views, strength), discs in _measured(figures, "net").items():
        if views == USUAL_SCAN[0] and (scores := figures.get(f"strengths/{strength:g}")):
            validation = np.mean([disc["validation"] for disc in discs.values()])
            means = f"{validation:.2f}", f"{np.mean(scores['psnr_db']):.2f}"
            yield row(f"{strength:g}", *map(_with_error, discs.values()), *means)


def tables(figures: Figures) -> dict[str, str]:
    makers = quality, margins, budgets, ablations, repeats, detectability, views_to_match, strengths
    lines = {make.__name__: list(make(figures)) for make in makers}
    return {name: "\n".join(rows) for name, rows in lines.items() if len(rows) > 2}
