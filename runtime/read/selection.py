"""The part of a scan that --views and --crop keep, and its scanner."""

from typing import Any, NamedTuple

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import with_views
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.read.origins import Origins


class Selection(NamedTuple):
    rows: range
    views: range
    cells: range

    def upside_down(self, row_count: int) -> "Selection":
        """The same pixels, counted from the last row."""
        return self._replace(rows=range(row_count - self.rows.stop, row_count - self.rows.start))


def select(options: ScanOptions, shape: tuple[int, ...]) -> Selection:
    """Of [rows, views, cells]."""
    cells, _, rows = (options.crop or ":").partition(",")
    crop = f"--crop {options.crop}"
    return Selection(
        kept_range(rows or ":", shape[0], crop, "rows", 1),
        kept_range(options.views or ":", shape[1], f"--views {options.views}", "views", 2),
        kept_range(cells, shape[2], crop, "cells", 2),
    )


def kept_range(
    text: str, count: int, flag: str, noun: str, least: int, owner: str = "data have"
) -> range:
    bounds = [int(word) if word else None for word in text.split(":")]
    kept = range(count)[slice(*bounds)]
    if any(abs(bound or 0) > count for bound in bounds[:2]):
        raise InputError(f"{flag} is out of range: the {owner} {noun} 0 to {count - 1}")
    if len(kept) < min(least, count):
        raise InputError(
            f"{flag} keeps {len(kept)} of the {count} {noun}; a range leaves out its end"
        )
    return kept


def selected_scanner(scanner: Scanner, kept: Selection, origins: Origins) -> Scanner:
    """Every ray stays where it is. The grid follows the detector, unless the user has set it."""
    fields: dict[str, Any] = {}
    if not scanner.is_circular:
        scanner = with_views(scanner, kept.views)
    elif len(kept.views) < scanner.views and scanner.angles_deg is not None:
        fields["angles_deg"] = scanner.view_angles_deg[kept.views]
    elif len(kept.views) < scanner.views:
        step_deg = scanner.arc_deg / scanner.views
        fields["start_deg"] = scanner.start_deg + kept.views.start * step_deg
        fields["arc_deg"] = len(kept.views) * kept.views.step * step_deg
        fields["views"] = len(kept.views)
    if len(kept.cells) < scanner.detector_cells:
        fields["detector_cells"] = len(kept.cells)
        moved = middle_shift(kept.cells, scanner.detector_cells)
        fields["center_offset_cells"] = scanner.center_offset_cells - moved
        if origins["image_size"] != "user" and scanner.image_size == scanner.detector_cells:
            fields["image_size"] = len(kept.cells)
    if len(kept.rows) < scanner.detector_rows:
        fields["detector_rows"] = len(kept.rows)
        moved = middle_shift(kept.rows, scanner.detector_rows)
        fields["center_offset_rows"] = scanner.center_offset_rows - moved
        if origins["image_slices"] != "user" and scanner.image_slices == scanner.detector_rows:
            fields["image_slices"] = len(kept.rows)
    return scanner.replace(**fields) if fields else scanner


def middle_shift(kept: range, count: int) -> float:
    """From the middle of all the pixels to that of those that are kept."""
    return (kept.start + kept.stop - count) / 2
