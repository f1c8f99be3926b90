"""One picture to judge a reconstruction by: its data, its result and its uncertainty."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from ihqsp.engine.atomic import atomic_path
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.write.images import to_grey

PANEL_PIXELS = 512
MARGIN_PIXELS = 12
CAPTION_PIXELS = 44


def write_report(
    path: str | Path,
    scanner: Scanner,
    sinogram: NDArray[np.float32],
    image: NDArray[np.float32],
    uncertainty: NDArray[np.float32],
    added_cells: int = 0,
    threads: int | None = None,
) -> None:
    """Save a PNG of one slice. FBP and the result share a grey scale, so they can be compared."""
    projector = Projector(scanner, threads)
    fbp = projector.fbp(sinogram)
    measured = slice(added_cells, scanner.detector_cells - added_cells)
    sinogram = sinogram[:, measured]
    residual = projector.forward(image)[:, measured].astype(np.float64) - sinogram
    relative = np.linalg.norm(residual) / (np.linalg.norm(sinogram.astype(np.float64)) or 1)
    reach = float(np.percentile(np.abs(residual), 99.5))
    image_window = _window(image)
    contrast = image_window[1] - image_window[0]
    meaning = "too few views" if np.isnan(uncertainty).any() else "bright where subsets disagree"
    uncertainty = np.nan_to_num(uncertainty)
    grid = f"{scanner.image_size} x {scanner.image_size} pixels of {scanner.pixel_mm:.4g} mm"
    rays = f"{scanner.views} views (down) x {sinogram.shape[1]} cells"
    panels = [
        _panel(f"Sinogram: {rays}", sinogram, _window(sinogram)),
        _panel(f"Residual: {relative:.2%}; it should look like noise", residual, (-reach, reach)),
        _panel("FBP minus result: what was removed", fbp - image, (-contrast / 2, contrast / 2)),
        _panel("Filtered back-projection", fbp, image_window),
        _panel(f"Result: {grid}", image, image_window),
        _panel(f"Uncertainty: {meaning}", uncertainty, (0, _window(uncertainty)[1])),
    ]
    width, height = panels[0].size
    sheet = Image.new("L", (3 * width + MARGIN_PIXELS, 2 * height + MARGIN_PIXELS), "white")
    for index, panel in enumerate(panels):
        sheet.paste(panel, (MARGIN_PIXELS + index % 3 * width, index // 3 * height))
    with atomic_path(path) as temporary:
        sheet.save(temporary, format="PNG")


def _window(values: NDArray[np.floating]) -> tuple[float, float]:
    low, high = np.percentile(values, (0.5, 99.8))
    return (float(low), float(high)) if high > low else (float(values.min()), float(values.max()))


def _panel(title: str, values: NDArray[np.floating], window: tuple[float, float]) -> Image.Image:
    low, high = window
    picture = Image.fromarray(
        to_grey(values.astype(np.float32), (low, high if high > low else low + 1))
    )
    panel = Image.new("L", (PANEL_PIXELS + MARGIN_PIXELS, PANEL_PIXELS + CAPTION_PIXELS), "white")
    # A box filter averages when it shrinks, and keeps single views distinct when it stretches.
    panel.paste(picture.resize((PANEL_PIXELS,) * 2, Image.Resampling.BOX), (0, CAPTION_PIXELS))
    caption = f"{title}\nblack {low:.3g}, white {high:.3g}"
    ImageDraw.Draw(panel).text((0, 7), caption, "black", ImageFont.load_default(14))
    return panel
