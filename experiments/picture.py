"""One phantom by each of the paper's eleven methods."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from experiments.record import Figures
from experiments.report import TABLE
from experiments.study import USUAL_SCAN, Method
from ihqsp.engine.atomic import atomic_path
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.simulate import psnr_db, scan_phantom
from ihqsp.runtime.simulate.phantoms import WATER_PER_MM

METHODS = [name for name in TABLE if name != "net"]
KEY = "phantom_psnr_db"
WINDOW_HU = -300, 450
ROWS, COLUMNS = slice(110, 420), slice(120, 430)


def _phantom_scan() -> tuple[Floats, Floats, float]:
    """The sinogram and the truth, scaled to a peak of 1, and water's value on that scale."""
    views, noise = USUAL_SCAN
    sinogram, truth = scan_phantom("body", Scanner.paper(views), noise, np.random.default_rng(0))
    return sinogram / truth.max(), truth / truth.max(), WATER_PER_MM / truth.max()


def _panel(image: Floats, water: float) -> Image.Image:
    grey = np.interp((image[ROWS, COLUMNS] / water - 1) * 1000, WINDOW_HU, (0, 255))
    return Image.fromarray(grey.round().astype(np.uint8))


def save_panel(method: Method, path: Path) -> float:
    """Returns the whole image's PSNR in dB."""
    sinogram, truth, water = _phantom_scan()
    image = method(USUAL_SCAN[0])(sinogram)
    with atomic_path(path) as temporary:
        _panel(image, water).save(temporary, "png", optimize=True)
    return round(psnr_db(image, truth), 2)


def draw(figures: Figures, folder: Path, path: Path) -> None:
    """Once every method has its panel in the folder."""
    if not all(
        f"{name}/{KEY}" in figures and (folder / f"{name}.png").exists() for name in METHODS
    ):
        return
    panels = {"Truth": np.asarray(_panel(*_phantom_scan()[1:]))}
    for name in METHODS:
        with Image.open(folder / f"{name}.png") as panel:
            panels[f"{TABLE[name]}, {figures[f'{name}/{KEY}']:.1f} dB"] = np.asarray(panel)
    figure = Figure(figsize=(10, 8.1), layout="constrained")
    for axes, (title, grey) in zip(figure.subplots(3, 4).flat, panels.items(), strict=True):
        axes.imshow(grey, "gray", vmin=0, vmax=255)
        axes.set_title(title.replace("`", ""), fontsize=9)
        axes.set_axis_off()
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=120, format="jpg", pil_kwargs={"quality": 92})
