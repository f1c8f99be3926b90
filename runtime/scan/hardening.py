"""`--beam-hardening`: one number for the whole scan."""

from dataclasses import replace

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import orbit_row, with_views
from ihqsp.engine.geometry.orbit import orbit_of
from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.hardening import find_hardening, linearised
from ihqsp.runtime.estimate.misfit import Fit
from ihqsp.runtime.messages import Notify, note, warning
from ihqsp.runtime.options import MOST_LEAN_DEG, ScanOptions

_MOST_ROWS = 3
_MOST_BEND = 5
_SIGNS = {
    "views": "makes the views agree best",
    "levels": "makes each material level. The views show too little to tell that from a real "
    "gradient",
}


def settle_hardening(
    fit: Fit | None,
    samples: dict[int, Floats],
    peak: float,
    scanner: Scanner,
    options: ScanOptions,
    notify: Notify,
) -> float:
    """`samples` are sinograms that hold the whole width of the object, by their rows."""
    if not isinstance(given := options.beam_hardening, str):
        if given * peak > _MOST_BEND:
            raise InputError(
                f"--beam-hardening {given:g} would multiply the thickest ray by "
                f"{1 + given * peak:.3g}. Is it for data in another unit? Try auto"
            )
        return given
    b, sign = find_hardening(fit, peak, *_in_plane(samples, scanner))
    if b:
        text = f"--beam-hardening {b:g} adds {b * peak:.0%} to the thickest ray, and {_SIGNS[sign]}"
        notify(note("hardening-found", text))
    elif sign == "none":
        text = (
            "this scan cannot show how much the beam hardens, so it is left as it is. Take the "
            "number for --beam-hardening from a plain part of the same material"
        )
        notify(warning("hardening-unknown", text))
    else:
        notify(note("hardening-found", "the scan shows no beam hardening, so it is left as it is"))
    return b


def linearised_fit(fit: Fit | None, b: float) -> Fit | None:
    if not (fit and b):
        return fit
    bend = b * fit.coarse.peak
    coarse = fit.coarse.with_data(lambda values: linearised(values, bend))
    solution = coarse.solve(fit.values, fit.solution.iterations)
    return replace(fit, coarse=coarse, solution=solution, slope=fit.slope * (1 + bend) ** 2)


def _in_plane(samples: dict[int, Floats], scanner: Scanner) -> tuple[Scanner, list[Floats]]:
    """A few strong rows as 2D scans. A cone beam's are those nearest to its orbit's plane."""
    if not samples or (scanner.detector_rows and abs(orbit_of(scanner).tilt_deg) > MOST_LEAN_DEG):
        return scanner.in_plane, []
    runs = geometry_of(scanner).runs
    run = max(runs, key=lambda views: sum(one[views].sum(dtype=float) for one in samples.values()))
    masses = {row: one[run].sum(dtype=np.float64) for row, one in samples.items()}
    rows = [row for row, mass in masses.items() if mass > max(*masses.values(), 0) / 3]
    rows.sort(
        key=lambda row: abs(row - orbit_row(scanner)) if scanner.detector_rows else -masses[row]
    )
    return with_views(scanner, run).in_plane, [samples[row][run] for row in rows[:_MOST_ROWS]]
