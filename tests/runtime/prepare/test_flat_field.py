import numpy as np
import pytest

from ihqsp.engine.errors import InputError
from tests.runtime.scans import fan, load_array, sinogram_of, stack_of

TRUTH = sinogram_of(fan())
RANDOM = np.random.default_rng(1)
GAIN = RANDOM.uniform(8000, 12000, 96)


def with_frames(folder, flat, dark):
    np.save(folder / "flat.npy", flat)
    np.save(folder / "dark.npy", dark)
    return {"flat": str(folder / "flat.npy"), "dark": str(folder / "dark.npy")}


@pytest.mark.parametrize(("rows", "frames"), [((), ()), ((), (5,)), ((3,), ()), ((3,), (3,))])
def test_flats_and_darks_from_files(tmp_path, rows, frames):
    truth = stack_of(fan(), 3) if rows else TRUTH
    gain = GAIN * np.linspace(1, 2, 3)[:, None] if rows else GAIN
    counts = 100 + (gain[:, None] if rows else gain) * np.exp(-truth)
    options = with_frames(
        tmp_path, np.broadcast_to(gain + 100, frames + gain.shape), np.full(96, 100)
    )
    if rows and frames:  # in the order of the data: [slices, frames, cells]
        np.save(options["flat"], np.repeat(gain[:, None] + 100, 4, axis=1))
    loaded = load_array(tmp_path, counts, **options)
    np.testing.assert_allclose(loaded.sinograms.reshape(truth.shape), truth, atol=1e-5)


@pytest.mark.parametrize("radius_mm", [36, 50])  # the larger covers an edge in some views
def test_air_gives_the_open_beam_of_a_drifting_source(tmp_path, radius_mm):
    truth = sinogram_of(fan(), radius_mm)
    counts = np.random.default_rng(2).poisson(
        np.linspace(1e6, 0.85e6, 36)[:, None] * np.exp(-truth)
    )
    loaded = load_array(tmp_path, counts, intensity=True)
    added = loaded.scan.added_cells
    assert np.abs(loaded.sinograms[0, :, added : 96 + added] - truth).mean() < 0.004


def test_no_air_is_a_warning(tmp_path):
    counts = 1e4 * np.exp(-sinogram_of(fan(), 90))
    assert "no air" in load_array(tmp_path, counts, intensity=True).messages


def test_starved_rays_get_a_floor_near_one_count(tmp_path):
    counts = np.random.default_rng(3).poisson(1000 * np.exp(-5 * TRUTH)).astype("u2")
    loaded = load_array(tmp_path, counts, **with_frames(tmp_path, np.full(96, 1000), np.zeros(96)))
    assert loaded.sinograms.max() == pytest.approx(np.log(1000))
    assert "floor" in loaded.messages


@pytest.mark.parametrize("has_flat", [True, False])
def test_dead_cells_and_dropouts_in_counts(tmp_path, has_flat):
    counts, flat = 1e4 * np.exp(-TRUTH), np.full(96, 1e4)
    counts[:, 40], flat[40] = np.linspace(0, 3, 36), 2
    counts[:, 55] = flat[55] = 65535
    counts[7, 50] = 0
    options = with_frames(tmp_path, flat, np.zeros(96)) if has_flat else {"intensity": True}
    loaded = load_array(tmp_path, counts, **options)
    assert np.abs(loaded.sinograms[0] - TRUTH).max() < 0.15
    assert "2 dead cells (number 40, 55)" in loaded.messages
    assert "repaired 1 NaN" in loaded.messages


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (1e4 * np.exp(-TRUTH), {}, "raw counts.*--intensity"),
        (np.exp(-TRUTH), {}, "raw counts"),
        (GAIN * np.exp(-TRUTH), {}, "raw counts"),
        (1e4 * np.exp(-sinogram_of(fan(), 55)), {}, "raw counts"),
        (-TRUTH, {}, "minus sign"),
        (TRUTH, {"intensity": True}, "leave out --intensity"),
    ],
)
def test_the_wrong_kind_of_values_is_named(tmp_path, values, options, message):
    with pytest.raises(InputError, match=message):
        load_array(tmp_path, values, **options)


def test_the_guard_can_be_overridden(tmp_path):
    np.testing.assert_array_equal(
        load_array(tmp_path, -TRUTH, line_integrals=True).sinograms[0], -TRUTH
    )


@pytest.mark.parametrize(
    ("flat", "dark", "message"),
    [
        (np.zeros(96), GAIN, "swapped"),
        (np.ones(96), np.zeros(96), "times the flats"),
        (GAIN[:90], GAIN, "96 cells"),
    ],
)
def test_flats_that_do_not_belong_are_named(tmp_path, flat, dark, message):
    with pytest.raises(InputError, match=message):
        load_array(tmp_path, GAIN * np.exp(-TRUTH), **with_frames(tmp_path, flat, dark))
