"""A list of pictures as one array."""

from functools import cache
from pathlib import Path

from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.arrays import Array, FileSeries, squeezed
from ihqsp.runtime.read.folders import kind_of
from ihqsp.runtime.read.formats.picture import open_picture
from ihqsp.runtime.read.formats.tiff import open_tiff
from ihqsp.runtime.read.scan_file import describe_shape


def open_frames(paths: list[Path]) -> Array:
    is_tiff = kind_of(paths[0]) == "TIFF"
    open_file = open_tiff if is_tiff else open_picture

    @cache
    def open_frame(number: int) -> Array:
        frame = squeezed(open_file(paths[number]))
        if number and frame.shape != open_frame(0).shape:
            raise InputError(
                f"{paths[number]} is {describe_shape(frame.shape)}, but {paths[0].name} is "
                f"{describe_shape(open_frame(0).shape)}; every file must have the same size"
            )
        if number and not is_tiff and (frame.dtype == "u2") != (open_frame(0).dtype == "u2"):
            raise InputError(
                f"only one of {paths[number]} and {paths[0].name} has 16 bits, so their values "
                "have different scales; export all the frames alike"
            )
        return frame

    return open_frame(0) if len(paths) == 1 else FileSeries(open_frame, len(paths))
