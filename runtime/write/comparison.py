"""Images side by side under their titles, in one grey scale."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from ihqsp.engine.atomic import atomic_path
from ihqsp.runtime.write.images import to_grey

SMALLEST_PANEL_PIXELS = 400  # room for the titles


def write_comparison(
    path: Path, panels: list[tuple[str, NDArray[np.float32]]], window: tuple[float, float]
) -> None:
    size = len(panels[0][1])
    side = size * -(-SMALLEST_PANEL_PIXELS // size)  # a whole factor keeps pixels square
    title_height, gap = side // 10, side // 128
    sheet = Image.new("L", (len(panels) * (side + gap) - gap, side + title_height), 32)
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(side // 22)
    for index, (title, image) in enumerate(panels):
        left = index * (side + gap)
        picture = Image.fromarray(to_grey(image, window))
        sheet.paste(picture.resize((side, side), Image.Resampling.NEAREST), (left, title_height))
        pen.text((left + side / 2, title_height / 2), title, fill=255, font=font, anchor="mm")
    with atomic_path(path) as temporary:
        sheet.save(temporary, "PNG")
