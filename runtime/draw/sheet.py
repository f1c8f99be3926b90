"""Grey pictures with captions, side by side."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ihqsp.engine.atomic import atomic_path
from ihqsp.engine.kernels import Floats
from ihqsp.runtime.draw.grey import to_grey

PANEL_PIXELS = 512
MARGIN_PIXELS = 12
CAPTION_PIXELS = 44


def window_of(values: Floats) -> tuple[float, float]:
    """From black to white, for all but a few of the finite values."""
    if not (known := values[np.isfinite(values)]).size:
        return 0.0, 1.0
    low, high = np.percentile(known, (0.5, 99.8))
    return (float(low), float(high)) if high > low else (float(known.min()), float(known.max()))


def panel(
    title: str, values: Floats, window: tuple[float, float], aspect: float | None = None
) -> Image.Image:
    """`aspect` is a value's height over its width. Without it, the values fill the square."""
    low, high = window
    picture = Image.fromarray(to_grey(values, (low, high if high > low else low + 1)))
    whole = Image.new("L", (PANEL_PIXELS + MARGIN_PIXELS, PANEL_PIXELS + CAPTION_PIXELS), "white")
    tallness = len(values) * aspect / values.shape[1] if aspect else 1
    width, height = (max(1, round(PANEL_PIXELS * min(1, one))) for one in (1 / tallness, tallness))
    # A box filter averages when it shrinks, and keeps single views distinct when it stretches.
    whole.paste(picture.resize((width, height), Image.Resampling.BOX), (0, CAPTION_PIXELS))
    caption = f"{title}\nblack {low:.3g}, white {high:.3g}"
    ImageDraw.Draw(whole).text((0, 7), caption, "black", ImageFont.load_default(14))
    return whole


def middle_cuts(title: str, volume: Floats, aspect: float = 1.0) -> list[Image.Image]:
    """Three orthogonal panels of [slices, rows, columns], or one of a single slice."""
    at = [count // 2 for count in volume.shape]
    cuts = [np.asarray(cut) for cut in (volume[at[0]], volume[::-1, at[1]], volume[::-1, :, at[2]])]
    if len(volume) == 1:
        return [panel(title, cuts[0], window_of(cuts[0]), 1)]
    window = window_of(np.concatenate([cut.ravel() for cut in cuts]))
    titles = f"{title}: axial", "coronal", "sagittal"
    return list(map(panel, titles, cuts, [window] * 3, (1, aspect, aspect)))


def sheet(panels: Sequence[Image.Image], columns: int = 3) -> Image.Image:
    (width, height), columns = panels[0].size, min(columns, len(panels))
    size = columns * width + MARGIN_PIXELS, -(-len(panels) // columns) * height + MARGIN_PIXELS
    whole = Image.new("L", size, "white")
    for index, one in enumerate(panels):
        whole.paste(one, (MARGIN_PIXELS + index % columns * width, index // columns * height))
    return whole


def save_picture(path: str | Path, picture: Image.Image) -> None:
    with atomic_path(path) as temporary:
        picture.save(temporary, format="PNG", compress_level=1)
