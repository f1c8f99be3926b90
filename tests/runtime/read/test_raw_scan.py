"""What a reader states about its file is applied, and the origin of each value is kept."""

import numpy as np
import pytest

import ihqsp
from ihqsp.engine.errors import InputError
from ihqsp.runtime.read import metadata
from ihqsp.runtime.read.arrays import PROJECTION_ORDER
from ihqsp.runtime.read.scan_file import Absent, ScanFile
from tests.runtime.scans import FAN, PARALLEL, fan, load, parallel, sinogram_of, stack_of

RANDOM = np.random.default_rng(0)
TRUTH = stack_of(parallel(), 24, noise=0)
GAIN = RANDOM.uniform(800, 1200, (24, 96))


@pytest.fixture
def stating(tmp_path, monkeypatch):
    """Loads a file whose reader states these things."""

    def load_source(array, stated, **options):
        stated = {"fields": dict(PARALLEL), "layout": PROJECTION_ORDER} | stated
        monkeypatch.setattr(metadata, "open_file", lambda _: ScanFile(array, **stated))
        return load(tmp_path / "scan", **options)

    return load_source


def frames_of(stack, beam=1.0):
    return 100 + GAIN * np.reshape(beam, (-1, 1, 1)) * np.exp(-stack.transpose(1, 0, 2))


FRAMES = {"flats": GAIN + 100, "darks": np.array(100.0)}


def test_the_beam_monitor_scales_the_counts_above_the_dark(stating):
    beam = np.linspace(1.1, 0.7, 36)
    loaded = stating(frames_of(TRUTH, beam), FRAMES | {"monitor": beam}, slices="3,9")
    np.testing.assert_allclose(loaded.sinograms, TRUTH[[3, 9]], atol=2e-3)


def test_shifts_are_undone_after_the_flat_field(stating):
    rows, cells = RANDOM.integers(-3, 4, (2, 36)).astype(float)
    views = [np.roll(TRUTH[:, k], (int(rows[k]), int(cells[k])), (0, 1)) for k in range(36)]
    stated = FRAMES | {"row_shifts": rows, "cell_shifts": cells}
    loaded = stating(frames_of(np.stack(views, 1)), stated, slices="4:20:5")
    np.testing.assert_allclose(loaded.sinograms, TRUTH[4:20:5], atol=2e-3)


def test_the_axis_and_the_rows_are_the_files_unless_the_user_says_otherwise(stating):
    stated = FRAMES | {"axis_cell": 47.75, "row_mm": 3.0, "left_out": ["a tilt"]}
    loaded = stating(frames_of(TRUTH), stated, slices="::2")
    assert (loaded.scan.scanner.center_offset_cells, loaded.scan.slice_spacing_mm) == (0.25, 6)
    assert loaded.scan.origins["center_offset_cells"] == "file"
    assert "not used from the file: a tilt" in loaded.messages
    scan = stating(frames_of(TRUTH), stated, center=47.5).scan
    assert (scan.scanner.center_offset_cells, scan.origins["center_offset_cells"]) == (0, "user")


@pytest.mark.parametrize("values", [np.ones(35), np.full(36, np.nan)])
@pytest.mark.parametrize("name", ["monitor", "cell_shifts", "row_shifts"])
def test_a_list_that_does_not_fit_the_views_is_refused(stating, name, values):
    with pytest.raises(InputError, match=r"35 values for 36 views|NaN"):
        stating(frames_of(TRUTH), FRAMES | {name: values})


def test_absent_projections_are_the_error(stating):
    with pytest.raises(InputError, match="no frames here"):
        stating(Absent((36, 24, 96), "no frames here"), {})


def test_every_run_says_its_geometry_and_where_it_came_from(tmp_path):
    np.savez(tmp_path / "a.npz", sinogram=sinogram_of(fan()), angles=fan().view_angles_deg)
    result = ihqsp.reconstruct(tmp_path / "a.npz", scanner=FAN, center="auto", method="fbp")
    names = ("arc_deg", "cell_mm", "center_offset_cells", "pixel_mm")
    assert [result.origins[name] for name in names] == ["file", "user", "data", "default"]
    (line,) = [line for line in result.messages if line.startswith("geometry: ")]
    assert "36 views from 0 to 350 degrees (file), 96 cells of 1.5 mm (user), axis at" in line
