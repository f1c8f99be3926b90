"""What an orbit that is no level circle leaves undetermined, or gives only roughly."""

import numpy as np

from ihqsp.engine.geometry.coverage import reach_mm
from ihqsp.engine.geometry.extent import orbit_slice
from ihqsp.engine.geometry.orbit import Orbit, orbit_of
from ihqsp.engine.geometry.vectors import headings, unit
from ihqsp.engine.kernels import Doubles
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.filters import Mask
from ihqsp.runtime.estimate.long_object import Shadows
from ihqsp.runtime.messages import Message, note, warning
from ihqsp.runtime.options import MOST_LEAN_DEG

_MOST_SLANT_DEG = 20  # of the rows, against the direction in which the source travels
_LEAST_GAP_DEG, _LEAST_GAP_STEPS = 25, 4
_RING = np.r_[0, 0.6 * np.exp(2j * np.pi * np.arange(6) / 6)]  # in radii of the field of view
_MOST_HEIGHTS = 256


def orbit_messages(scanner: Scanner, is_direct: bool) -> list[Message]:
    orbit, said = orbit_of(scanner), []
    if abs(orbit.tilt_deg) > MOST_LEAN_DEG:
        text = (
            f"the orbit is tilted by {abs(orbit.tilt_deg):.3g} degrees, so no ray runs along a "
            "slice. Layers that lie flat are not determined, and blur into the slices beside them"
        )
        said.append(warning("missing-cone", text))
    if (slant_deg := _slant_deg(orbit)) > _MOST_SLANT_DEG:
        text = (
            f"the detector's rows are {slant_deg:.0f} degrees off the source's path, but FDK "
            "filters along them. It is wrong there, and the networks start from it. If the frames "
            "lie on their side, exchange their rows and cells; otherwise use ihqsp-cg"
        )
        said.append(warning("rows-across-path", text))
    elif is_direct and orbit.family != "Cone":
        text = "on this orbit FDK is only approximate; the other methods use every ray as it is"
        said.append(note("fdk-approximate", text))
    if not (orbit.is_upright or is_direct):
        text = "the orbit does not turn about z, so the volume is solved whole, on the given grid"
        said.append(note("orbit-not-upright", text))
    return said


def undetermined_slices(scanner: Scanner, numbers: list[int], shadows: Shadows) -> list[int]:
    """Those of these slices with matter that some views see, but not from all directions."""
    orbit = orbit_of(scanner)
    if not orbit.is_upright:
        return []
    steps_deg = np.abs((np.diff(scanner.view_angles_deg) + 180) % 360 - 180)
    # Golden angles make long steps, but leave short gaps.
    step_deg = min(np.median(steps_deg), 2 * np.diff(np.sort(scanner.view_angles_deg % 360)).max())
    least_deg = max(_LEAST_GAP_DEG, _LEAST_GAP_STEPS * step_deg)
    ring = _RING * min(reach_mm(scanner), scanner.image_size * scanner.pixel_mm / 2)
    rays = headings(orbit.vectors, True) @ [1, 1j, 0]
    rays = rays[:, None] + 0 * ring if orbit.is_parallel else ring - rays[:, None]
    directions_deg, matrices, found = np.degrees(np.angle(rays)) % 180, orbit.matrices, []
    stride = -(-len(numbers) // _MOST_HEIGHTS)
    for start in range(0, len(numbers), stride):
        height_mm = (numbers[start] - orbit_slice(scanner)) * scanner.slice_mm
        places = matrices @ [ring.real, ring.imag, 0 * ring.real + height_mm, 0 * ring.real + 1]
        cells, rows = (places[:, axis] / places[:, 2] for axis in (0, 1))
        is_seen = (abs(cells) < scanner.detector_cells / 2) & (
            abs(rows) < scanner.detector_rows / 2
        )
        has_matter = shadows.show_matter(
            rows + (scanner.detector_rows - 1) / 2, cells / scanner.detector_cells + 0.5, is_seen
        )
        if (_widest_gaps_deg(directions_deg, is_seen)[has_matter] > least_deg).any():
            found += numbers[start : start + stride]
    return found


def _widest_gaps_deg(directions_deg: Doubles, is_seen: Mask) -> Doubles:
    seen = (np.sort(one[kept]) for one, kept in zip(directions_deg.T, is_seen.T, strict=True))
    return np.array([np.diff(one, append=one[:1] + 180).max(initial=0) for one in seen])


def _slant_deg(orbit: Orbit) -> float:
    rays = unit(headings(orbit.vectors, orbit.is_parallel))
    travel, across = unit(np.cross(orbit.axis, rays)), unit(np.cross(orbit.vectors[:, 2], rays))
    return float(
        np.degrees(np.arcsin(np.quantile(np.abs((travel * across).sum(1)), 0.8).clip(0, 1)))
    )
