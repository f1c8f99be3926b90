"""Read a file with no preparation, and scan the test object along any rays."""

from contextlib import ExitStack
from types import SimpleNamespace

import h5py
import numpy as np

from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.scan.opening import open_metadata, open_raw_scan
from tests.runtime.scans import ELLIPSES


def recorded(path, **options):
    """The fields of the `RawScan`, with all its `values` and what was `said`."""
    said = []
    with ExitStack() as resources:
        opening = ScanOptions(**options), resources, said.append
        raw = open_raw_scan(open_metadata(path, *opening), *opening)
        values = raw.read(range(len(raw.rows)))
    return SimpleNamespace(**vars(raw), **raw.load()._asdict(), values=values, said="\n".join(said))


def line_integrals(starts, ends, radius_mm=36):
    """Of `scans.ELLIPSES`, along the lines through these points, which are complex numbers."""
    total, heading = 0, (ends - starts) / abs(ends - starts)
    for value, at, (a, b) in ELLIPSES:
        start = starts / radius_mm - complex(*at)
        point, step = (z.real / a + 1j * z.imag / b for z in (start, heading))
        miss = (point * step.conjugate()).imag / abs(step)
        total += 2 * value * np.sqrt(np.maximum(1 - miss**2, 0)) / abs(step)
    return total


def write_hdf5(path, items):
    """A name with an @ is an attribute, and None is left out."""
    with h5py.File(path, "w") as file:
        for name, value in sorted(items.items(), key=lambda item: "@" in item[0]):
            owner, _, attribute = name.partition("@")
            if value is not None and not attribute:
                file[name] = value
            elif value is not None and file.get(owner) is not None:
                file[owner].attrs[attribute] = value
    return path
