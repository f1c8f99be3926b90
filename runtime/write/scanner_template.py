"""A scanner file to edit, which says where each value came from."""

import json
import textwrap
from pathlib import Path

from ihqsp.engine.atomic import atomic_path, check_distinct
from ihqsp.engine.scanner_file import format_version
from ihqsp.runtime.scan.inspection import Inspection

_HEADING = """\
# Give this file with --scanner, in place of --center, --reverse and --image-size.
# It describes every view and the unbinned detector. A line that starts with # has no effect.
"""
_HINTS = {
    "beam": '"fan-flat", "fan-curved", "cone-flat" or "parallel"',
    "cell_mm": "the pitch at the detector",
    "center_offset_cells": "from the middle of the detector",
    "row_mm": "the pitch of the rows at the detector",
    "center_offset_rows": "of the orbit's plane, from the middle row",
    "center_offset_slices": "of the orbit's plane, from the middle slice",
    "arc_deg": "negative if the scan turns clockwise",
}


def write_template(path: Path, found: Inspection) -> None:
    check_distinct([path], found.paths)
    lines = [f"format_version = {format_version(found.values)}"]
    for name, value in sorted(found.values.items(), key=lambda item: isinstance(item[1], list)):
        remark = "; ".join(filter(None, (found.origin_of(name), _HINTS.get(name))))
        if isinstance(value, list):
            numbers = textwrap.indent(textwrap.fill(json.dumps(value)[1:-1], 96), "    ")
            lines.append(f"{name} = [  # {remark}\n{numbers}\n]")
        else:
            setting = f"{name} = {'' if value is None else json.dumps(value)}"
            is_open = value is None or name in found.left_open
            lines.append(f"{'# ' * is_open + setting:42}  # {remark}")
    with atomic_path(path) as temporary:
        temporary.write_text(_HEADING + "\n".join(lines) + "\n", encoding="utf-8")
