"""Images side by side under their titles, in one grey scale. A volume shows three cuts."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ihqsp.engine.kernels import Floats
from ihqsp.runtime.draw.cuts import Cuts, cuts_of
from ihqsp.runtime.draw.grey import to_grey
from ihqsp.runtime.draw.sheet import save_picture

SMALLEST_PANEL_PIXELS = 400  # room for the titles
TALLEST_CUT = 3  # in panel widths


def write_comparison(
    path: Path, panels: list[tuple[str, Floats]], window: tuple[float, float], slice_pixels: float
) -> None:
    """`slice_pixels` is the thickness of a volume's slices, in pixels."""
    size = panels[0][1].shape[-1]
    side = size * -(-SMALLEST_PANEL_PIXELS // size)  # a whole factor keeps pixels square
    title_height, gap = side // 10, side // 128
    height = round(side * min(len(panels[0][1]) * slice_pixels / size, TALLEST_CUT))
    heights = [side] + [max(height, 1)] * (2 if panels[0][1].ndim == 3 else 0)
    tops = np.cumsum([title_height, *np.add(heights, gap)]).tolist()
    sheet = Image.new("L", (len(panels) * (side + gap) - gap, tops.pop() - gap), 32)
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(side // 22)
    for index, (title, image) in enumerate(panels):
        left = index * (side + gap)
        pen.text((left + side / 2, title_height / 2), title, fill=255, font=font, anchor="mm")
        middle = len(image) // 2, size // 2, size // 2
        cuts = cuts_of(image, range(len(image)), *middle)[:3] if image.ndim == 3 else [image]
        for name, cut, top, height in zip(Cuts._fields, cuts, tops, heights, strict=False):
            picture = Image.fromarray(to_grey(cut, window))
            sheet.paste(picture.resize((side, height), Image.Resampling.NEAREST), (left, top))
            if index == 0 and image.ndim == 3:
                pen.text((2 * gap, top + gap), name, fill=255, font=font)
    save_picture(path, sheet)
