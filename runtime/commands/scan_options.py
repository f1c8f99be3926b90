"""The flags that say how to read and prepare a scan."""

import argparse
import re
from dataclasses import fields

from ihqsp.runtime.commands.options import count, number
from ihqsp.runtime.scan_options import ScanOptions


def add_scan_arguments(parser: argparse.ArgumentParser) -> None:
    _add_reading_arguments(parser)
    _add_geometry_arguments(parser)
    _add_preparation_arguments(parser)


def scan_options_from(args: argparse.Namespace) -> ScanOptions:
    return ScanOptions(**{field.name: getattr(args, field.name) for field in fields(ScanOptions)})


def _add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading").add_argument
    add("--key", metavar="NAME", help="the array to read from a file that holds several")
    add(
        "--layout",
        metavar="AXES",
        help="the order of the axes, such as cells,views or views,slices,cells "
        "(default: slices,views,cells, or what the scanner settles)",
    )
    add("--shape", type=_shape, metavar="N,N", help="the shape of raw binary data, such as 90,800")
    add("--dtype", metavar="TYPE", help="the type of raw binary data, such as uint16 or '>f4'")
    add("--header-bytes", type=int, default=0, metavar="N", help="bytes to skip in raw binary data")
    add("--decimal", choices=("point", "comma"), help="the decimal mark of an ambiguous text file")
    add("--slices", metavar="ROWS", help="slices to keep, counted from 0: 5, 10:20, ::4 or 1,8,9")
    add("--every", type=count, default=1, metavar="N", help="keep every Nth view")


def _add_geometry_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("geometry").add_argument
    add("--scanner", metavar="FILE", help="the geometry, as JSON or TOML; overrides the data file")
    add(
        "--center",
        type=_center,
        metavar="auto|CELL",
        help="the cell, counted from 0, that the axis of rotation falls on; auto finds it",
    )
    add("--reverse", action="store_true", help="the scan turned the other way")
    add("--image-size", type=count, metavar="N", help="pixels along each side of the image")


def _add_preparation_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("preparation").add_argument
    add("--flat", metavar="FILE", help="open-beam frames; the data are then raw counts")
    add("--dark", metavar="FILE", help="frames taken with the beam off")
    add(
        "--intensity",
        action="store_true",
        help="the data are raw counts; without flats, the air at the edges gives the open beam",
    )
    add(
        "--line-integrals",
        action="store_true",
        help="the data are line integrals, even if they look like counts",
    )
    add("--remove-rings", action="store_true", help="suppress rings from uneven detector cells")


def _shape(text: str) -> tuple[int, ...]:
    return tuple(count(part) for part in re.split(r"[,x×\s]+", text.strip("()[] ").lower()))


def _center(text: str) -> float | str:
    if text.lower() == "auto":
        return "auto"
    try:
        return number(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(
            f"expected auto or a cell number like 295.5, got {text!r}"
        ) from None
