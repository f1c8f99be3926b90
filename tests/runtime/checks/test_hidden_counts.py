"""The repair of shadowed edges must not hide that the values are counts."""

import numpy as np
import pytest

import ihqsp

CONE = {
    "beam": "cone-flat",
    "source_to_center_mm": 900,
    "source_to_detector_mm": 1200,
    "cell_mm": 1,
}
# To a repair that expects line integrals, the air beside this plateau is a shadow.
PLATEAU = np.broadcast_to(np.abs(np.arange(192) - 95.5) < 80, (16, 40, 192))


@pytest.mark.parametrize("scanner", [CONE, "parallel"], ids=["cone", "stack"])
@pytest.mark.parametrize(("beam", "thickness"), [(5e4, 1.5), (5e4, 6), (1, 1.5)])
def test_counts_are_refused_before_their_air_is_evened_out(scanner, beam, thickness):
    counts = np.random.default_rng(0).poisson(5e4 * np.exp(-thickness * PLATEAU)) * (beam / 5e4)
    with pytest.raises(ihqsp.InputError, match="raw counts"):
        ihqsp.open_scan(counts, scanner=scanner, layout="slices,views,cells")
