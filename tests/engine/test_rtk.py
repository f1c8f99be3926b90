"""The cone beam against RTK, which the extra `benchmark` installs."""

import numpy as np
import pytest

from ihqsp import Projector
from tests.engine.reference import relative_error

pytest.importorskip("itk", reason="RTK is large, so only the extra `benchmark` installs it")
case = pytest.importorskip("benchmarks.cone.case")
rtk = pytest.importorskip("benchmarks.cone.rtk")

# Loading RTK warns about SWIG's types.
pytestmark = pytest.mark.filterwarnings("ignore:builtin type:DeprecationWarning")
OFFSETS = {"center_offset_cells": 5.3, "center_offset_rows": -3.6, "center_offset_slices": 2.5}


@pytest.mark.parametrize("fields", [{}, OFFSETS | {"slice_mm": 4.5, "row_mm": 4}])
def test_projections_are_within_one_percent_of_rtks(fields):
    scanner = case.zoomed(case.SCANNER, 0.5).replace(views=7, start_deg=11, **fields)
    volume = case.load_truth(None, scanner)
    expected = rtk.project(volume, scanner)
    assert relative_error(Projector(scanner).forward(volume), expected) < 0.01
    assert relative_error(Projector(scanner).forward(np.flip(volume, 0)), expected) > 0.03
