"""Flags, made from the options of `runtime.options`, and those that the other commands share."""

import argparse
from collections.abc import Callable, Container
from dataclasses import Field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ihqsp.engine.errors import InputError
from ihqsp.runtime import rules

if TYPE_CHECKING:
    from ihqsp.engine.scanner import Scanner

# Named here because runtime.simulate imports NumPy.
NOISES = ("none", "gaussian", "mixed", "low-dose")
PHANTOMS = ("body", "shepp-logan")
DEFAULT_VIEWS = 90
OF_ONE_RUN = "output", "report", "uncertainty", "record", "profile", "resume", "sweep"
# The paper's distances and field of view, with a coarse panel, so that a volume takes seconds.
SMALL_CONE = {
    "beam": "cone-flat",
    "source_to_center_mm": 600,
    "source_to_detector_mm": 890,
    "views": 45,
    "detector_cells": 200,
    "detector_rows": 112,
    "cell_mm": 4.8,
    "image_size": 128,
    "pixel_mm": 3.125,
    "image_slices": 96,
    "slice_mm": 3.125,
}


def flag_type(rule: rules.Rule) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            return rule(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse


count, positive, seed = flag_type(rules.COUNT), flag_type(rules.POSITIVE), flag_type(rules.whole(0))


def add_flags(
    parser: argparse.ArgumentParser, options: type, *only: str, but: Container[str] = ()
) -> None:
    """A flag for each field of a class of options, or for those that are named."""
    group: Any = parser
    for option in fields(options):
        if "heading" in option.metadata and not only:
            group = parser.add_argument_group(option.metadata["heading"])
        if (option.name in only or not only) and option.name not in but:
            flags = option.metadata.get("flags", [f"--{option.name.replace('_', '-')}"])
            group.add_argument(*flags, dest=option.name, **_flag_settings(option))


def _flag_settings(option: Field) -> dict[str, Any]:
    rule, help, default = option.metadata["rule"], option.metadata["help"], option.default
    if rule is rules.SWITCH:
        return {"action": "store_true", "help": help}
    help += f" (default: {default})" if default else ""
    settings = {"metavar": rule.metavar, "default": default, "help": help}
    if isinstance(rule.metavar, tuple):
        return settings | {"nargs": len(rule.metavar)}
    # A number's range is left to the options, whose message needs no usage text above it.
    if rule.metavar.startswith("auto|"):
        return settings | {"type": flag_type(rules.auto_or(rules.NUMBER))}
    is_number = rule.convert is rules.NUMBER.convert
    return settings | {"type": flag_type(rules.NUMBER if is_number else rule)}


def add_scanner_arguments(parser: argparse.ArgumentParser) -> None:
    """For commands that have no sinogram to take a geometry from."""
    group = parser.add_argument_group("scanner")
    add = group.add_mutually_exclusive_group().add_argument
    add("--scanner", type=Path, metavar="FILE", help="JSON or TOML (default: the paper's scanner)")
    add(
        "--cone",
        action="store_true",
        help="a small cone beam: {image_slices} x {image_size} x {image_size} voxels "
        "from {views} views".format(**SMALL_CONE),
    )
    group.add_argument(
        "--views",
        type=count,
        metavar="N",
        help=f"the number of views (default: the scanner file's, or {DEFAULT_VIEWS})",
    )


def scanner_from(args: argparse.Namespace) -> "Scanner":
    from ihqsp.engine.scanner import Scanner
    from ihqsp.engine.scanner_file import read_scanner_fields

    if args.cone:
        return Scanner(**SMALL_CONE | {"views": args.views or SMALL_CONE["views"]})
    if args.scanner is None:
        return Scanner.paper(args.views or DEFAULT_VIEWS)
    given = read_scanner_fields(args.scanner, Scanner.model_fields)
    if args.views:
        given["views"] = args.views
    elif not any(map(given.get, ("angles_deg", "view_vectors"))):
        given.setdefault("views", len(given.get("heights_mm") or ()) or DEFAULT_VIEWS)
    try:
        return Scanner(**given)
    except InputError as error:
        raise InputError(f"{args.scanner}: {error}") from None


def describe_sizes(fields: dict[str, Any]) -> tuple[str, str]:
    """A scanner's rays and its grid, in words."""
    rays = "{views} views x {detector_cells} cells".format(**fields)
    grid = "{image_size} x {image_size}".format(**fields)
    if "detector_rows" not in fields:
        return rays, f"{grid} pixels"
    return f"{fields['detector_rows']} rows x {rays}", f"{fields['image_slices']} x {grid} voxels"


def add_noise_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--noise", choices=NOISES, default="mixed", help="the kind of noise (default: mixed)")
    add("--seed", type=seed, default=0, metavar="N", help="the noise's seed (default: 0)")
