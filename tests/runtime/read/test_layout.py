import numpy as np
import pytest

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import Scanner
from tests.runtime.read.raw_scans import recorded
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
    assert "warning: nothing settles the order" in load_array(tmp_path, shuffled.T).messages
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


def test_a_band_of_projections_in_counts_is_not_read_as_sinograms(tmp_path):
    """The sums of counts drift as the object turns, and only those of their logarithms do not."""
    counts = 1000 * np.exp(-4 * STACK / STACK.max())
    loaded = load_array(tmp_path, counts.transpose(1, 0, 2), intensity=True)
    assert loaded.sinograms.shape == STACK.shape


def test_the_error_asks_only_for_what_the_file_lacks_and_its_advice_works(tmp_path):
    path, degrees = tmp_path / "a.npz", fan().view_angles_deg / 2
    np.savez(path, sino=STACK[0], theta=degrees, sod=200, sdd=300, pitch=1.5)
    with pytest.raises(InputError, match=r"state cell_mm\. [^=]*cell_mm = [^=]*$"):
        recorded(path)
    np.savez(path, sino=STACK[0], theta=degrees)
    with pytest.raises(InputError, match="--scanner parallel") as error:
        recorded(path)
    assert "arc_deg" not in str(error.value)  # which would replace the file's angles
    with pytest.raises(InputError, match="add this to the scanner") as error:
        recorded(path, scanner={"center_offset_cells": 1})
    assert "--scanner" not in str(error.value)
    scan = recorded(path, scanner="parallel")
    assert (scan.scanner.beam, scan.origins["beam"], scan.paths) == ("parallel", "user", [path])
    np.testing.assert_allclose(scan.scanner.view_angles_deg, degrees)


def test_counts_that_show_no_air_get_a_warning(tmp_path):
    dim_at_edges = 25000 * (1 - 0.2 * np.linspace(-1, 1, STACK.shape[2]) ** 2)
    counts = dim_at_edges * np.exp(-0.05 * STACK[0] / STACK.max())
    assert "may be raw counts" in load_array(tmp_path, counts, layout="views,cells").messages
    truncated = 500.3 + 1400 * STACK[0] / STACK.max()
    assert "may be raw counts" not in load_array(tmp_path, truncated).messages


def test_flats_that_overflow_are_an_error(tmp_path):
    with pytest.raises(InputError, match=r"flats .* reach 3e\+38"):
        load_array(tmp_path, np.exp(-STACK[0]), flat=np.full(STACK.shape[2], 3e38, "f4"))


def test_advice_on_flats_does_not_name_a_flag_that_contradicts_them(tmp_path):
    with pytest.raises(InputError, match="already taken, leave the flats and darks out"):
        load_array(tmp_path, STACK[0] + 1, flat=np.full(STACK.shape[2], 1e5))
