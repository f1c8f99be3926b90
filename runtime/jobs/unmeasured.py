"""Says which slices of a cone beam's volume the beam does not cover."""

from ihqsp.engine.geometry.table import geometry_of
from ihqsp.runtime.estimate.long_object import Shadows
from ihqsp.runtime.messages import Message, note, warning
from ihqsp.runtime.scan import Scan


def unmeasured_notes(scan: Scan, shadows: Shadows, is_direct: bool) -> list[Message]:
    numbers, rows = sorted(set(scan.slice_numbers)), range(scan.scanner.detector_rows)
    starts, stops = geometry_of(scan.scanner).slices_by_view(rows.start, rows.stop)
    unmet = [number for number in numbers if not ((starts <= number) & (number < stops)).any()]
    met = sorted({*numbers} - {*unmet})
    zero = f"the beam does not reach {_name(unmet, numbers)}, so the value there is 0"
    outside = [note("outside-beam", zero)] * bool(unmet)
    if scan.scanner.is_circular:
        return _past_the_rows(scan, shadows, met, numbers) + outside
    from ihqsp.runtime.checks.orbit import orbit_messages, undetermined_slices

    said = orbit_messages(scan.output_scanner, is_direct)
    is_said = any(one.code == "limited-angle" for one in scan.messages)
    if met and not is_said and (lacking := undetermined_slices(scan.scanner, met, shadows)):
        text = (
            f"the orbit does not see all of {_name(lacking, numbers)} from every direction. "
            "Shapes and values there can be wrong"
        )
        said.append(warning("orbit-incomplete", text))
    return said + outside


def _past_the_rows(
    scan: Scan, shadows: Shadows, met: list[int], numbers: list[int]
) -> list[Message]:
    """Only for an end at which the object leaves the detector. At the other, all else is air."""
    seen, lit = geometry_of(scan.output_scanner).slices_always_seen(), shadows.lit_rows
    ends = (row - shadows.first_row in lit for row in (0, scan.scanner.detector_rows - 1))
    is_low, is_high = ends
    partial = [n for n in met if (n < seen.start and is_low) or (n >= seen.stop and is_high)]
    missed = f"some views miss part of {_name(partial, numbers)}. Trust that part less"
    text = f"the object reaches past the detector's rows, so {missed}"
    return [note("long-object", text)] * bool(partial)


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
