"""Where each value of a scan's geometry came from, and the line that says so."""

from collections.abc import Collection, Mapping
from typing import Literal

from ihqsp.engine.geometry.extent import orbit_row, orbit_slice
from ihqsp.engine.geometry.vectors import CIRCLE_FIELDS
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.messages import Message, note

Origin = Literal["file", "user", "data", "default"]
# By the name of a scanner's field. `arc_deg` and `start_deg` also stand for a list of angles.
# `direction` is the sense of rotation, `layout` the order of the array's axes, and `roll` the
# detector's turn in its own plane.
Origins = dict[str, Origin]

_NAMES = (
    *(name for name in Scanner.model_fields if name != "angles_deg"),
    "direction",
    "layout",
    "roll",
)
_IMPLIED: dict[str, tuple[str, ...]] = {
    "angles_deg": ("arc_deg", "start_deg", "direction"),
    "arc_deg": ("direction",),
}
_IMPLIED["view_vectors"] = (*CIRCLE_FIELDS, "direction", "roll")


def origins_of(in_file: Collection[str], from_user: Collection[str]) -> Origins:
    """From the names of the values that the file states, and of those that the user gives."""
    origins: Origins = dict.fromkeys(_NAMES, "default")
    stated: Mapping[Origin, Collection[str]] = {
        "file": {*in_file, "views", "detector_cells", "detector_rows"},
        "user": from_user,
    }
    for origin, names in stated.items():
        for name in names:
            origins |= {one: origin for one in (name, *_IMPLIED.get(name, ())) if one in origins}
    if origins["beam"] == "default":  # distances say that it is a fan
        origins["beam"] = origins["source_to_center_mm"]
    return origins


def is_stated(origins: Origins, name: str) -> bool:
    """A stated value may be questioned, but is never replaced by what the data suggest."""
    return origins[name] in ("file", "user")


def origin_of_angles(origins: Origins) -> str:
    arc, direction = origins["arc_deg"], origins["direction"]
    return arc if arc == direction else f"{arc}; direction: {direction}"


def describe_geometry(
    scanner: Scanner, origins: Origins, roll_deg: float = 0
) -> list[tuple[str, str]]:
    """Each part of the geometry in words, with its origin."""

    def origin(*names: str) -> str:
        return " and ".join(dict.fromkeys(origins[name] for name in names))

    parts = [(f"{scanner.beam} beam", origin("beam"))]
    if scanner.view_vectors:
        parts.append(
            ("vectors for each view, whose nearest circle follows", origin("view_vectors"))
        )
    if scanner.beam != "parallel":
        to_center, to_detector = "source_to_center_mm", "source_to_detector_mm"
        parts += [
            (f"source to centre {scanner.source_to_center_mm:g} mm", origin(to_center)),
            (f"source to detector {scanner.source_to_detector_mm:g} mm", origin(to_detector)),
        ]
    first, last = scanner.view_angles_deg[[0, -1]] + 0.0  # no negative zero
    axis = (scanner.detector_cells - 1) / 2 + scanner.center_offset_cells
    views = f"{scanner.views} views from {first:.5g} to {last:.5g} degrees"
    parts += [
        (views, origin_of_angles(origins)),
        (f"{scanner.detector_cells} cells of {scanner.cell_mm:.4g} mm", origin("cell_mm")),
        (f"axis at cell {axis:.2f}", origin("center_offset_cells")),
    ]
    pixels = f"image of {scanner.image_size} pixels of {scanner.pixel_mm:.4g} mm"
    image = pixels, origin("image_size", "pixel_mm")
    if not scanner.is_cone:
        return [*parts, image]
    slices = f"{scanner.image_slices} slices of {scanner.slice_mm:.4g} mm"
    if scanner.center_offset_slices:
        slices += f" with the orbit's plane at slice {orbit_slice(scanner):.2f}"
    travel_mm = max(scanner.heights_mm or [0]) - min(scanner.heights_mm or [0])
    return [
        *parts,
        (f"{scanner.detector_rows} rows of {scanner.row_mm:.4g} mm", origin("row_mm")),
        (f"orbit's plane at row {orbit_row(scanner):.2f}", origin("center_offset_rows")),
        *[(f"feed of {scanner.feed_mm_per_turn:.4g} mm a turn", origin("feed_mm_per_turn"))]
        * bool(scanner.feed_mm_per_turn),
        *[
            (
                f"heights over {travel_mm:.4g} mm",
                origin("heights_mm" if is_stated(origins, "heights_mm") else "feed_mm_per_turn"),
            )
        ]
        * bool(scanner.heights_mm),
        *[(f"tilt of {scanner.tilt_deg:.4g} degrees", origin("tilt_deg"))] * bool(scanner.tilt_deg),
        *[(f"detector rolled by {roll_deg:.3g} degrees", origin("roll"))] * bool(roll_deg),
        image,
        (slices, origin("image_slices", "slice_mm")),
    ]


def geometry_line(scanner: Scanner, origins: Origins, roll_deg: float = 0) -> Message:
    parts = describe_geometry(scanner, origins, roll_deg)
    text = ", ".join(f"{words} ({origin})" for words, origin in parts)
    return note("geometry", f"geometry: {text}")
