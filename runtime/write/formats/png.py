"""Windowed 8-bit PNG, to look at. Every slice of a stack has the same window."""

from pathlib import Path

from ihqsp.runtime.draw.grey import to_grey
from ihqsp.runtime.write.formats import Format, slice_paths
from ihqsp.runtime.write.images import Images

MM_PER_INCH = 25.4
MAX_PIXELS_PER_METRE = 2**31 - 1


def write(path: Path, images: Images) -> None:
    from PIL import Image, PngImagePlugin

    black, white = window = images.display_window()
    text = PngImagePlugin.PngInfo()
    text.add_text("Description", f"black {black:.6g}, white {white:.6g} {images.unit}")
    if images.record:
        text.add_text("ihqsp-record", images.record_text)
    storable = 1 <= 1000 / images.pixel_mm <= MAX_PIXELS_PER_METRE
    dpi = (MM_PER_INCH / images.pixel_mm,) * 2 if storable else None
    for target, image in zip(slice_paths(path, len(images), FORMAT), images, strict=True):
        picture = Image.fromarray(to_grey(image, window))
        picture.save(target, "PNG", pnginfo=text, dpi=dpi, compress_level=1)


FORMAT = Format("png", (".png",), write, file_per_slice=True, has_spacing=False, has_window=True)
