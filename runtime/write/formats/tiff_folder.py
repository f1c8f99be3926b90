"""A TIFF file for each slice. With 16 bits, all have the same scale."""

from pathlib import Path

from ihqsp.runtime.write.formats import slice_paths, tiff
from ihqsp.runtime.write.images import Images


def write(path: Path, images: Images) -> None:
    images, pages = tiff.with_scale(images)
    paths = slice_paths(path, len(images), FORMAT)
    for index, (target, page) in enumerate(zip(paths, pages, strict=True)):
        tiff.write_pages(target, images, [page], range(index, index + 1))


FORMAT = tiff.FORMAT._replace(name="tiff-folder", write=write, file_per_slice=True)
