"""Says which slices of a cone beam's volume the beam does not cover."""

from ihqsp.engine.geometry.table import geometry_of
from ihqsp.runtime.messages import Message, note
from ihqsp.runtime.scan import Scan


def unmeasured_notes(scan: Scan, rows_with_matter: range) -> list[Message]:
    """Only for an end at which the object leaves the detector. At the other, all else is air."""
    scanner, rows = scan.output_scanner, range(scan.scanner.detector_rows)
    met = geometry_of(scan.scanner).slices_met(rows)
    seen = geometry_of(scanner).slices_always_seen()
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
    missed = f"some views miss part of {_name(partial, numbers)}. Trust that part less"
    zero = f"the beam does not reach {_name(unmet, numbers)}, so the value there is 0"
    return [
        *[note("long-object", f"the object reaches past the detector's rows, so {missed}")]
        * bool(partial),
        *[note("outside-beam", zero)] * bool(unmet),
    ]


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
