"""One phantom by each of the paper's eleven methods."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from experiments.report import TABLE
from experiments.study import USUAL_SCAN
from ihqsp.engine.atomic import atomic_path
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.phantoms import WATER_PER_MM
from ihqsp.runtime.simulate import psnr_db, scan_phantom

METHODS = [name for name in TABLE if name != "net"]
WINDOW_HU = -300, 450
ROWS, COLUMNS = slice(110, 420), slice(120, 430)


def phantom_scan() -> tuple[Floats, Floats, float]:
    """The sinogram and the truth, scaled to a peak of 1, and water's value on that scale."""
    views, noise = USUAL_SCAN
    sinogram, truth = scan_phantom("body", Scanner.paper(views), noise, np.random.default_rng(0))
    return sinogram / truth.max(), truth / truth.max(), WATER_PER_MM / truth.max()


def draw(images: dict[str, Floats], path: Path) -> None:
    _, truth, water = phantom_scan()
    panels = {f"{TABLE[name]}, {psnr_db(one, truth):.1f} dB": one for name, one in images.items()}
    figure = Figure(figsize=(10, 8.1), layout="constrained")
    black, white = (water * (1 + hu / 1000) for hu in WINDOW_HU)
    for axes, (title, image) in zip(
        figure.subplots(3, 4).flat, {"Truth": truth, **panels}.items(), strict=True
    ):
        axes.imshow(image[ROWS, COLUMNS], "gray", vmin=black, vmax=white)
        axes.set_title(title.replace("`", ""), fontsize=9)
        axes.set_axis_off()
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=120, format="jpg", pil_kwargs={"quality": 92})
