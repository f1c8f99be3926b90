"""Says which slices of a cone beam's volume the beam does not cover."""

from ihqsp.engine.geometry.extent import slices_always_seen, slices_met
from ihqsp.runtime.scan import Scan


def unmeasured_notes(scan: Scan, rows_with_matter: range) -> list[str]:
    """Only for an end at which the object leaves the detector. At the other, all else is air."""
    scanner, rows = scan.output_scanner, range(scan.scanner.detector_rows)
    met, seen = slices_met(scan.scanner, rows), slices_always_seen(scanner)
    numbers = sorted(set(scan.slice_numbers))
    unmet = [number for number in numbers if number not in met]
    partial = [
        number
        for number in numbers
        if number in met
        and (
            (number < seen.start and rows[0] in rows_with_matter)
            or (number >= seen.stop and rows[-1] in rows_with_matter)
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
