"""Says which slices of a cone beam's volume the beam does not cover."""

import math

from ihqsp.engine.cone_extent import orbit_row, orbit_slice, rows_per_slice, slices_met
from ihqsp.engine.coverage import reach_mm
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.scan import Scan


def unmeasured_notes(scan: Scan, rows_with_matter: range) -> list[str]:
    """Only for an end at which the object leaves the detector. At the other, all else is air."""
    scanner, rows = scan.output_scanner, range(scan.scanner.detector_rows)
    met, (lowest, highest) = slices_met(scan.scanner, rows), _seen_by_every_view(scanner)
    numbers = sorted(set(scan.slice_numbers))
    unmet = [number for number in numbers if number not in met]
    partial = [
        number
        for number in numbers
        if number in met
        and (
            (number < lowest and rows[0] in rows_with_matter)
            or (number > highest and rows[-1] in rows_with_matter)
        )
    ]
    notes = []
    if partial:
        notes.append(
            f"the object reaches past the detector's rows, so some views miss part of "
            f"{_name(partial, numbers)}. Trust that part less"
        )
    if unmet:
        notes.append(f"the beam does not reach {_name(unmet, numbers)}, so the value there is 0")
    return notes


def _seen_by_every_view(scanner: Scanner) -> tuple[float, float]:
    """The heights, in slices, between which the image's disc never leaves the detector's rows."""
    radius_mm = min(reach_mm(scanner), scanner.image_size * scanner.pixel_mm / 2)
    share = radius_mm / (scanner.source_to_center_mm or math.inf)
    low, high = (
        (edge - 0.5 - orbit_row(scanner)) / rows_per_slice(scanner)
        for edge in (0, scanner.detector_rows)
    )
    orbit = orbit_slice(scanner)
    return orbit + low + share * abs(low), orbit + high - share * abs(high)


def _name(chosen: list[int], numbers: list[int]) -> str:
    """Such as "slices 0 to 5 and 90 to 95". A run passes over slices that were not asked for."""
    places = {number: place for place, number in enumerate(numbers)}
    runs: list[list[int]] = []
    for number in chosen:
        if runs and places[number] == places[runs[-1][-1]] + 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    listed = " and ".join(f"{run[0]} to {run[-1]}" if run[1:] else f"{run[0]}" for run in runs)
    return f"slice{'s' * (len(chosen) > 1)} {listed}"
