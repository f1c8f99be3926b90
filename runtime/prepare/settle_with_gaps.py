"""Settle the geometry of a scan that has wide gaps.

An interpolated gap contradicts the other rays, and so moves the axis or draws false advice. To fill
it well takes the geometry. So the two are found in turn. A fill favours the geometry that
made it, so only the fit to the measured rays can choose between two geometries.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.advice import Advice
from ihqsp.runtime.estimate.axis import Axis
from ihqsp.runtime.estimate.rays import axis_cell, with_axis
from ihqsp.runtime.estimate.settle import Evidence, Settled, settle_geometry, with_flags
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.prepare.gaps import fill_gaps, measured_misfit, wide_gaps
from ihqsp.runtime.prepare.line_integrals import LineIntegrals
from ihqsp.runtime.prepare.repairs import Repairs

_MOST_ROUNDS = 6
_SAME_CELLS = 0.1
_CLEARLY_BETTER = 0.99


def settle_with_gaps(
    probes: Mapping[int, LineIntegrals], is_lost: NDArray[np.bool_], advice: Advice, notify: Notify
) -> Settled:
    """The probes hold the object, and are keyed by their rows."""

    def filled(scanner: Scanner, axis: Axis) -> Evidence:
        sinograms = {}
        for row, found in probes.items():
            own = with_axis(scanner, axis.at(row))
            sinograms[row] = fill_gaps(own, found.sinogram, found.is_missing, Repairs())
        return Evidence(sinograms, is_lost)

    def searched(evidence: Evidence) -> Settled:
        """As if nothing were stated."""
        free = replace(advice, options=replace(advice.options, center="auto"))
        free.origins = dict.fromkeys(advice.origins, "default")
        return settle_geometry(evidence, free, lambda _: None)

    def misfit(geometry: Settled) -> float:
        row = evidence.middle_row
        scanner = with_axis(geometry.scanner, geometry.axis.at(row))
        return measured_misfit(scanner, probes[row].sinogram, probes[row].is_missing)

    evidence = Evidence({row: found.sinogram for row, found in probes.items()}, is_lost)
    if not any(wide_gaps(found.sinogram, found.is_missing).any() for found in probes.values()):
        return settle_geometry(evidence, advice, notify)
    stated = with_flags(advice)
    best = Settled(stated, Axis(axis_cell(stated)))
    tried, evidence = evidence, filled(*best)
    least = None
    with suppress(InputError):  # the data do not show the axis
        for rounds in range(_MOST_ROUNDS):
            found = searched(tried)
            moved = max(abs(found.axis.at(row) - best.axis.at(row)) for row in probes)
            turns_alike = np.allclose(found.scanner.view_angles_deg, best.scanner.view_angles_deg)
            if moved < _SAME_CELLS and turns_alike:
                break
            least = least or misfit(best)
            if (fit := misfit(found)) < _CLEARLY_BETTER * least:
                best, least, evidence = found, fit, filled(*found)
            elif rounds:
                break
            tried = evidence
    return settle_geometry(evidence, advice, notify)
