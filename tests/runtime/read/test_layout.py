import numpy as np
import pytest

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import Scanner
from tests.runtime.scans import FAN, fan, load_array, sinogram_of, stack_of

STACK = stack_of(fan(), 12)
SAME_SLICES = np.stack([sinogram_of(fan(), noise=0.01, seed=seed) for seed in range(12)])


@pytest.mark.parametrize("stack", [STACK, SAME_SLICES, STACK[:2]])
def test_the_usual_order_needs_no_option(tmp_path, stack):
    loaded = load_array(tmp_path, stack)
    np.testing.assert_array_equal(loaded.sinograms, stack)
    assert "axes" not in loaded.messages


@pytest.mark.parametrize(
    ("values", "axes", "layout"),
    [
        (STACK[0], (1, 0), "cells,views"),
        (sinogram_of(fan(views=96)), (1, 0), "cells,views"),
        (STACK, (1, 0, 2), "views,slices,cells"),
        (STACK[:2], (1, 0, 2), "views,slices,cells"),
        (SAME_SLICES, (1, 0, 2), "views,slices,cells"),
        (STACK, (0, 2, 1), "slices,cells,views"),
    ],
)
def test_another_order_that_the_data_settle_is_taken(tmp_path, values, axes, layout):
    loaded = load_array(tmp_path, values.transpose(axes))
    np.testing.assert_array_equal(loaded.sinograms.reshape(values.shape), values)
    assert f"the data show [{layout.replace(',', ', ')}]" in loaded.messages
    assert loaded.scan.origins["layout"] == "data"


def test_an_order_that_the_data_leave_in_doubt_is_named(tmp_path):
    shuffled = np.random.default_rng(0).permutation(STACK[0])
    with pytest.raises(InputError, match="Pass --layout cells,views,"):
        load_array(tmp_path, shuffled.T)
    loaded = load_array(tmp_path, shuffled.T, layout="cells,views")
    np.testing.assert_array_equal(loaded.sinograms[0], shuffled)


def test_without_a_scanner_only_the_papers_width_is_taken(tmp_path):
    sinogram = sinogram_of(Scanner.paper(12), 150)
    for stored in (sinogram, sinogram.T, sinogram[None, None]):
        loaded = load_array(tmp_path, stored, None)
        assert loaded.scan.scanner == Scanner.paper(12)
        assert "paper's scanner" in loaded.messages
    with pytest.raises(InputError, match=r"(?s)scanner\.toml.*cell_mm = "):
        load_array(tmp_path, STACK[0], None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layout": "views,cells"}, "does not fit"),
        ({"slices": "12"}, "0 to 11"),
        ({"slices": "3:3"}, "selects nothing"),
        ({"slices": "3-5"}, "not understood"),
        ({"every": 40}, "leaves only 1"),
        ({"center": 200.0}, "off the detector"),
        ({"key": "a"}, "does not apply"),
    ],
)
def test_bad_options_are_named(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        load_array(tmp_path, STACK, FAN, **options)
