"""Shift and turn frames onto one upright axis, without blurring them."""

import math

import numpy as np

from ihqsp.engine.geometry.extent import orbit_row
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.rays import axis_cell
from ihqsp.runtime.prepare import scope

_SEAM_ROWS = 12  # over which the shift of a column forgets the end of a band


@scope("frame")
def shift_cells(sinogram: Floats, shift: float) -> Floats:
    """Move every view towards the last cell. Cells that come in from outside are mirror images.

    A change of phase alone keeps the strength of every frequency, so it neither blurs edges nor
    correlates the noise. The length is odd, because the highest frequency of an even one has no
    phase to change.
    """
    cells, margin = sinogram.shape[1], int(abs(shift)) + 32
    padded = np.pad(sinogram, ((0, 0), (margin, margin + 1 - cells % 2)), "reflect")
    length = padded.shape[1]
    # The two ends meet in the transform. A line between them takes the step out.
    places, slope = np.arange(length), (padded[:, -1:] - padded[:, :1]) / np.float64(length)
    turn = np.exp(-2j * np.pi * np.fft.rfftfreq(length) * shift)
    moved = np.fft.irfft(np.fft.rfft(padded - slope * places) * turn, length)
    return np.asarray(moved + slope * (places - shift), np.float32)[:, margin : margin + cells]


@scope("frame")
def unroll(values: Floats, scanner: Scanner, roll_deg: float) -> None:
    """In place, in the rows that the scanner describes.

    A turn is three shears. Each only changes the Fourier phase, so that the noise stays white.
    """
    roll, aspect = math.radians(roll_deg), scanner.row_mm / scanner.cell_mm
    heights = np.arange(scanner.detector_rows) - orbit_row(scanner)
    widths = np.arange(scanner.detector_cells) - axis_cell(scanner)
    along_cells = values, -math.tan(roll / 2) * aspect * heights
    along_rows = values.transpose(2, 1, 0), math.sin(roll) / aspect * widths
    for lines, shifts in (along_cells, along_rows, along_cells):
        for line, shift in zip(lines, shifts, strict=True):
            line[:] = shift_cells(line, shift)


def margin_rows(scanner: Scanner, roll_deg: float) -> int:
    """How many rows beyond a band `unroll` needs."""
    reach_mm = (scanner.detector_cells / 2 + abs(scanner.center_offset_cells)) * scanner.cell_mm
    rise = reach_mm * abs(math.sin(math.radians(roll_deg))) / scanner.row_mm
    return math.ceil(rise) + _SEAM_ROWS
