import numpy as np
import pytest

import ihqsp
from ihqsp.runtime.jobs import budget, region
from ihqsp.runtime.jobs.budget import Demand
from ihqsp.runtime.options import Options
from ihqsp.runtime.simulate.ellipsoids import Ellipsoid, draw
from tests.runtime.small_cone import CONE, EGG, projections_of, psnr
from tests.small_scan import SCANNER, disc_sinogram

FINE = CONE.replace(
    detector_cells=120, detector_rows=144, cell_mm=0.5, row_mm=0.5, image_size=96, views=40
).replace(image_slices=96, pixel_mm=1 / 3, slice_mm=1 / 3)
BEAD = Ellipsoid(0.04, (0.4, -0.25, 0.51), (0.03,) * 3)  # three voxels wide, in slice 72
OBJECT = (*EGG, BEAD)
ORBITS = {"circle": FINE, "tilted": FINE.replace(tilt_deg=8, detector_rows=144, image_slices=96)}


@pytest.fixture
def small_boxes(monkeypatch):
    monkeypatch.setattr(budget, "_SMALL_SLAB_VOXELS", 0)
    monkeypatch.setattr(budget, "MOST_BOX_VOXELS", 9 * 96**2)
    monkeypatch.setattr(region, "_COARSE_VOXELS", 3 * 96**2)


@pytest.mark.usefixtures("small_boxes")
@pytest.mark.filterwarnings("ignore:the orbit is tilted")
@pytest.mark.parametrize(
    ("orbit", "part"), [("circle", ":,:"), ("circle", "56:78,50:68"), ("tilted", "56:78,50:68")]
)
def test_a_box_shows_a_bead_that_the_coarse_voxels_cannot(orbit, part):
    scanner = ORBITS[orbit]
    options = {"scanner": scanner, "method": "net-fast", "threads": 1}
    result = ihqsp.reconstruct(projections_of(OBJECT, scanner), slices=72, region=part, **options)
    codes = [message.code for message in result.messages]
    assert "box" in codes and "residual" not in codes
    at = np.ix_(result.region.rows, result.region.columns)
    truth, without = (draw(one, 96, 96)[72][at] for one in (OBJECT, EGG))
    bead = truth - without
    exact = ihqsp.reconstruct(projections_of(OBJECT, scanner), slices=72, **options).image[at]
    kept, kept_exactly = (np.vdot(one - without, bead) for one in (result.image, exact))
    assert kept == pytest.approx(kept_exactly, rel=0.15)
    assert psnr(result.image, truth) > psnr(exact, truth) - 2
    assert result.residual < 0.05


def test_a_region_of_a_slice_is_cut_from_the_whole():
    whole = ihqsp.reconstruct(disc_sinogram(), scanner=SCANNER, method="net-fast").image
    part = ihqsp.reconstruct(
        disc_sinogram(), scanner=SCANNER, method="net-fast", region=np.s_[3:20, 10:]
    )
    np.testing.assert_array_equal(part.image, whole[10:, 3:20])


def test_a_small_volume_is_solved_exactly_and_its_report_takes_the_region(tmp_path):
    options = {"scanner": CONE, "method": "fbp", "threads": 1}
    whole = ihqsp.reconstruct(projections_of(EGG), **options).image
    extras = {"report": tmp_path / "r.png", "uncertainty": True, "output": tmp_path / "a.png"}
    part = ihqsp.reconstruct(projections_of(EGG), region="4:20,9:10", **options, **extras)
    np.testing.assert_array_equal(part.image, whole[:, 9:10, 4:20])
    assert part.uncertainty.shape == part.image.shape


@pytest.mark.parametrize("part", ["0:999,0:5", "7:7,0:5", "0:8:2,0:5", "a"])
def test_a_bad_region_is_refused(part):
    with pytest.raises(ihqsp.InputError, match="region"):
        ihqsp.reconstruct(disc_sinogram(), scanner=SCANNER, region=part)


@pytest.mark.parametrize("number", [1000, 1700])
def test_one_slice_of_a_large_panel_is_a_box_unless_the_memory_holds_its_slab(number):
    scanner = CONE.replace(detector_cells=2000, detector_rows=2000, cell_mm=0.03, row_mm=0.03)
    scanner = scanner.replace(image_size=2000, image_slices=2000, pixel_mm=0.02, slice_mm=0.02)

    def blocks(**options):
        return Demand(scanner, scanner, [number], Options(slices=number, **options)).blocks()

    assert [block.box.slices for block in blocks()] == [range(number - 3, number + 4)]
    assert not blocks(memory="500G")[0].box and not blocks(method="fbp")[0].box
