"""The faults. Each changes a case, and returns False if it cannot occur in it."""

from collections.abc import Callable

import numpy as np

from benchmarks.faults.scans import Case

Rng = np.random.Generator
Fault = Callable[[Case, Rng], bool]
FAULTS: dict[str, Fault] = {}
HELD_OUT = "shuffled-views", "uneven-steps"  # these played no part in any tuning


def fault(function: Fault) -> Fault:
    FAULTS[function.__name__.replace("_", "-")] = function
    return function


def _signed(rng: Rng, least: float, most: float) -> float:
    return float(rng.uniform(least, most) * rng.choice([-1, 1]))


def _unstated_or(wrong: float, rng: Rng) -> float | None:
    return None if rng.random() < 0.65 else wrong


@fault
def axis(case: Case, rng: Rng) -> bool:
    case.stated["center_offset_cells"] = _unstated_or(case.axis_offset, rng)
    case.axis_offset += _signed(rng, 0.7, 0.05 * case.cells)
    return True


@fault
def arc(case: Case, rng: Rng) -> bool:
    usual_deg = 180 if case.beam == "parallel" else 360
    case.stated["arc_deg"] = _unstated_or(usual_deg, rng)
    if case.arc_deg == usual_deg:  # a few frames are lost, or the scan went on
        case.angles_deg *= (
            1 + _signed(rng, 0.02, 0.08) if usual_deg == 360 else rng.uniform(1.05, 1.3)
        )
    return True


@fault
def direction(case: Case, rng: Rng) -> bool:
    case.angles_deg = -case.angles_deg
    if case.arc_deg == 360 and rng.random() < 0.65:
        case.stated["arc_deg"] = None
    return case.beam != "parallel"


@fault
def repeated_view(case: Case, rng: Rng) -> bool:
    case.angles_deg *= case.views / (case.views - 1)
    return case.arc_deg in (180, 360)


@fault
def lengths(case: Case, rng: Rng) -> bool:
    case.stated["cell_mm"] = 1  # the pitch at the axis
    return case.beam != "parallel"


@fault
def roll(case: Case, rng: Rng) -> bool:
    case.roll_deg = _signed(rng, 1, 4)
    return case.rows > 1


@fault
def orbit_row(case: Case, rng: Rng) -> bool:
    case.rise_rows = _signed(rng, 0.15, 0.45) * case.rows
    case.shapes[:, 6] += case.rise_rows
    return case.rows > 1


@fault
def order_of_axes(case: Case, rng: Rng) -> bool:
    case.axes = ((1, 0, 2), (2, 1, 0), (1, 2, 0))[rng.integers(3)] if case.rows > 1 else (0, 2, 1)
    return True


@fault
def air_level(case: Case, rng: Rng) -> bool:
    case.gain = case.gain * np.exp(-rng.uniform(0.1, 1.1) * rng.choice([1, 1, -0.3]))
    return case.form != "counts" and case.framing != "truncated"


@fault
def uneven_beam(case: Case, rng: Rng) -> bool:
    x, z = np.linspace(-1, 1, case.cells), np.linspace(-1, 1, case.rows)[:, None, None]
    bend = rng.uniform(0, 0.2) * (case.form == "counts")
    slope = _signed(rng, 0.03, 0.15) * x + rng.uniform(-0.1, 0.1) * z * (case.rows > 1)
    case.gain = case.gain * np.exp(-slope - bend * x**2)
    return case.framing == "whole"


@fault
def dim_border(case: Case, rng: Rng) -> bool:
    gain, width = np.ones(case.cells), rng.integers(2, int(max(0.04 * case.cells, 3)) + 1)
    gain[:width], gain[-width:] = rng.uniform(0.3, 0.85), rng.choice([1, rng.uniform(0.3, 0.85)])
    case.gain = case.gain * gain
    return case.framing == "whole"


@fault
def weak_pixels(case: Case, rng: Rng) -> bool:
    gain = np.ones((case.rows, 1, case.cells))
    for _ in range(rng.integers(1, 5)):
        row, cell, width = (
            rng.integers(case.rows),
            rng.integers(3, case.cells - 6),
            rng.integers(1, 4),
        )
        gain[row : row + width, :, cell : cell + width] = rng.choice([0.4, 0.6, 0.8, 1.3])
    case.gain = case.gain * gain
    return True


@fault
def dead_cells(case: Case, rng: Rng) -> bool:
    first, width = rng.integers(4, case.cells - 12), rng.integers(1, int(0.04 * case.cells) + 2)
    value = rng.choice([0, 3 * case.photons])
    case.edits.append(lambda counts: counts[..., first : first + width].fill(value))
    return True


@fault
def outliers(case: Case, rng: Rng) -> bool:
    count = rng.integers(3, 8) * (1 + case.rows // 8)
    places = tuple(rng.integers(n, size=count) for n in (case.rows, case.views, case.cells))
    case.edits.append(lambda counts: np.add.at(counts, places, 2 * case.photons))
    return True


@fault
def flicker(case: Case, rng: Rng) -> bool:
    drift = np.linspace(0, rng.uniform(0, 0.2), case.views) + rng.normal(0, 0.03, case.views)
    case.gain = case.gain * np.exp(-drift)[:, None]
    return True


@fault
def wobble(case: Case, rng: Rng) -> bool:
    case.shifts = rng.normal(0, rng.uniform(0.5, 1.5), case.views)
    return True


@fault
def movement(case: Case, rng: Rng) -> bool:
    done = np.linspace(0, 1, case.views)
    if rng.random() < 0.6:  # all at once
        done = np.heaviside(done - rng.uniform(0.25, 0.75), 0)
    move = rng.uniform(1.5, 4) * np.exp(2j * np.pi * rng.random())
    case.moves = np.outer(done - done.mean(), [move.real, move.imag, 0])
    return True


@fault
def metal(case: Case, rng: Rng) -> bool:
    """Two implants, under a beam that hardens."""
    places = np.exp(2j * np.pi * rng.random()) * rng.uniform(0.12, 0.2, 2) * [1, -1] * case.cells
    radius, height = 0.04 * case.cells, case.rows / 5 if case.rows > 1 else 1e4
    implants = [[1.2 / radius, radius, radius, height, at.real, at.imag, 0, 0] for at in places]
    case.shapes, case.hardening = np.r_[case.shapes, implants], rng.uniform(0.5, 1)
    return True


@fault
def shuffled_views(case: Case, rng: Rng) -> bool:
    """A run of the files is stored backwards."""
    first = rng.integers(case.views * 3 // 4)
    case.order = np.arange(case.views)
    run = case.order[first : first + rng.integers(case.views // 10, case.views // 4)]
    run[:] = run[::-1].copy()
    return True


@fault
def uneven_steps(case: Case, rng: Rng) -> bool:
    """The stage turns faster and slower."""
    phase = np.linspace(0, 2 * np.pi * rng.integers(2, 6), case.views)
    case.angles_deg = case.angles_deg + rng.uniform(1.5, 4) * np.sin(phase)
    return True
