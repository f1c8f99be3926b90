"""The study's tables, as Markdown. A row whose figures are missing is left out."""

import csv
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

from experiments import observer
from experiments.detectability import DISCS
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
    "other-seed": "Ours, from another seed",
    "as-written": "The paper's, as written",
    "as-written-guess": "The same weights, with the last û as the image",
    "no-ray-weights": "Ours without ray weights",
    "no-correction": "Ours without the correction input",
    "no-last-lead": "Ours with `last_lead` = 0",
    "no-inertia": "Ours without inertia",
    "metainvnet": "Ours without inertia, and with p = 1",
}
DETECTION_VIEWS = (60, 90, 180)
SCANS = [f"{noise}/{views}" for noise, views in product(PAPER_NOISES, PAPER_VIEWS)]
SCAN_NAMES = [scan.replace("/", " ") for scan in SCANS]
DISC_NAMES = [f"{diameter_mm} mm, {contrast_hu} HU" for diameter_mm, contrast_hu in DISCS.items()]


def _has(figures: Figures, name: str) -> bool:
    return all(f"{name}/{scan}" in figures for scan in SCANS)


def _margins_db(figures: Figures, name: str, scan: str) -> observer.Array:
    """Over the reference, for each slice that both have."""
    own = figures[f"{name}/{scan}"]
    return np.subtract(own["psnr_db"], figures[f"{REFERENCE}/{scan}"]["psnr_db"][:: own["every"]])


def quality(figures: Figures) -> Iterator[str]:
    yield from heading("method", *SCAN_NAMES, "SSIM", "CPU s")
    for name in (name for name in TABLE if _has(figures, name)):
        usual = figures[f"{name}/{USUAL_SCAN[1]}/{USUAL_SCAN[0]}"]
        cells = (f"{np.mean(figures[f'{name}/{scan}']['psnr_db']):.2f}" for scan in SCANS)
        note = "" if usual["every"] == 1 else f", {len(usual['psnr_db'])} slices"
        yield row(TABLE[name] + note, *cells, f"{np.mean(usual['ssim']):.3f}", usual["cpu_s"])


def margins(figures: Figures) -> Iterator[str]:
    with Path(__file__).with_name("paper_psnr_db.csv").open() as file:
        paper = {line["method"]: line for line in csv.DictReader(file)}
    yield from heading("method", *SCAN_NAMES)
    for name in paper:
        if name != REFERENCE and _has(figures, name) and _has(figures, REFERENCE):
            ours = (_margins_db(figures, name, scan).mean() for scan in SCANS)
            theirs = (float(paper[name][scan]) - float(paper[REFERENCE][scan]) for scan in SCANS)
            yield row(TABLE[name], *map("{:+.1f} ({:+.1f})".format, ours, theirs))


def ablations(figures: Figures) -> Iterator[str]:
    noises = (*PAPER_NOISES, "low-dose")
    scans = [f"{noise}/{USUAL_SCAN[0]}" for noise in noises]
    yield from heading("network", *noises)
    for name, label in ABLATIONS.items():
        if name == REFERENCE and f"{name}/{scans[-1]}" in figures:
            yield row(label, *(f"{np.mean(figures[f'{name}/{s}']['psnr_db']):.2f}" for s in scans))
        elif all(f"{one}/{scans[-1]}" in figures for one in (name, REFERENCE)):
            changes = (_margins_db(figures, name, scan) for scan in scans)
            cells = (f"{d.mean():+.2f} ± {d.std(ddof=1) / len(d) ** 0.5:.2f}" for d in changes)
            yield row(label, *cells)


def budgets(figures: Figures) -> Iterator[str]:
    yield from heading("network", "parameters", "core-minutes", "steps")
    for name, label in (ABLATIONS | TABLE).items():
        if run := figures.get(f"{name}/training"):
            yield row(label, f"{run['parameters']:,}", f"{run['core_minutes']:.0f}", run["steps"])


def _measured(figures: Figures, method: str) -> dict[tuple[int, float], Figures]:
    """By views and strength."""
    keys = (key.split("/") for key in figures if key.startswith(f"detect-{method}/"))
    return dict(sorted(((int(k[1]), float(k[2])), figures["/".join(k)]) for k in keys))


def _with_error(disc: Figures) -> str:
    moments = np.array(disc["test"])
    return f"{observer.detectability(moments):.2f} ± {observer.resampled(moments).std():.2f}"


def detectability(figures: Figures) -> Iterator[str]:
    yield from heading("views", "method", *DISC_NAMES)
    for views, method in product(DETECTION_VIEWS, ("fbp", "ihqsp-cg", "net")):
        if discs := _measured(figures, method).get((views, 1)):
            yield row(views, f"`{method}`", *map(_with_error, discs.values()))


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

    yield from heading("views of `net`", *DISC_NAMES)
    for views in (views for views in DETECTION_VIEWS if fbp and (views, 1) in net):
        cells = []
        for name, disc in net[views, 1].items():
            *curve, wanted = (
                observer.resampled(np.array(one["test"]))
                for one in (*(discs[name] for discs in fbp.values()), disc)
            )
            found = matching_views(counts, np.array(curve), wanted)
            quantiles = np.quantile(found, (0.5, 0.025, 0.975), method="nearest")
            cells.append("{} ({} to {})".format(*map(shown, quantiles)))
        yield row(views, *cells)


def strengths(figures: Figures) -> Iterator[str]:
    yield from heading("`--strength`", *DISC_NAMES, "mean on validation")
    for (views, strength), discs in _measured(figures, "net").items():
        if views == USUAL_SCAN[0]:
            validation = np.mean([disc["validation"] for disc in discs.values()])
            yield row(f"{strength:g}", *map(_with_error, discs.values()), f"{validation:.2f}")


def tables(figures: Figures) -> dict[str, str]:
    makers = quality, margins, budgets, ablations, detectability, views_to_match, strengths
    lines = {make.__name__: list(make(figures)) for make in makers}
    return {name: "\n".join(rows) for name, rows in lines.items() if len(rows) > 2}
