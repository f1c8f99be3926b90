"""Real scans, through the command. With -rP, the figures of docs/results.md are printed."""

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.ndimage import binary_erosion, binary_fill_holes, distance_transform_edt, gaussian_filter
from skimage.filters import threshold_otsu

from ihqsp import open_scan, reconstruct
from ihqsp.engine.projector import Projector
from ihqsp.runtime.commands.infer import main
from ihqsp.runtime.estimate.rays import axis_cell


def infer(source, target, *flags):
    assert main([str(source), "-o", str(target), *flags]) == 0
    return np.load(target)


@pytest.mark.parametrize(("name", "least"), [("ta", 0.994), ("tb", 0.986)])
def test_helsinki_discs_from_30_views(shared_data, tmp_path, capsys, name, least):
    source = shared_data / "measured" / f"htc2022_{name}_full.mat"
    image = infer(source, tmp_path / "image.npy", "--every", "24", "--image-size", "512")
    assert "warning" not in capsys.readouterr().err
    mask = loadmat(source.with_stem(f"{source.stem}_recon_fbp_seg"))["reconFullFbpSeg"]
    correlation = np.corrcoef((image > threshold_otsu(image)).ravel(), mask.ravel())[0, 1]
    print(f"{name}: correlation {correlation:.4f}")
    assert correlation >= least


@pytest.mark.parametrize("name", ["ta", "tb"])
def test_helsinki_discs_are_made_level(shared_data, name):
    source, cupping = shared_data / "measured" / f"htc2022_{name}_full.mat", {}
    for given in (0, "auto"):
        image = (result := reconstruct(source, every=12, beam_hardening=given)).image
        is_matter = gaussian_filter(image, 1) > threshold_otsu(image)
        depth = distance_transform_edt(binary_fill_holes(is_matter))
        depth *= binary_erosion(is_matter, iterations=5)
        cupping[given] = image[(depth > 0) & (depth < 20)].mean() / image[depth > 100].mean() - 1
        print(f"{name}: with {result.beam_hardening}, the rim reads {cupping[given]:+.1%}")
    assert cupping[0] > 0.15 and abs(cupping["auto"]) < 0.03


@pytest.mark.parametrize(
    ("name", "options", "axis", "tolerance"),
    [
        ("measured/wood.tif", {}, 283.7, 0.25),
        ("measured/tooth.h5", {}, 296, 0.5),
        ("instruments/cil_rock.nxs", {"center": "auto"}, 200, 0.5),
    ],
)
@pytest.mark.filterwarnings("ignore:.*only roughly")
def test_the_axis_is_found(shared_data, name, options, axis, tolerance):
    with open_scan(shared_data / name, **options) as scan:
        print(f"{name}: axis at cell {axis_cell(scan.output_scanner):.2f}")
        assert axis_cell(scan.output_scanner) == pytest.approx(axis, abs=tolerance)


@pytest.mark.filterwarnings("ignore:.*only roughly")
def test_the_dendrites_axis_is_the_one_that_focuses_its_image(shared_data):
    """In a half turn, a wrong axis draws arcs at every edge, which add to the total variation."""
    options = {"scanner": {"beam": "parallel"}, "center": "auto", "remove_rings": True}
    with open_scan(shared_data / "measured/dendrite.mat", **options) as scan:
        sinogram, scanner = scan[0], scan.scanner.replace(image_size=760)

    def variation(offset):
        image = Projector(scanner.replace(center_offset_cells=offset)).fbp(sinogram)
        return np.hypot(*np.gradient(gaussian_filter(image, 2))).mean()

    focused = min(np.arange(-3.5, 4), key=variation)
    assert scanner.center_offset_cells == pytest.approx(focused, abs=1)


def test_the_tooth_predicts_the_views_left_out(shared_data, tmp_path, capsys):
    source = shared_data / "measured" / "tooth.h5"
    flags = ("--center", "auto", "--every", "3", "--slices", "0")
    image = infer(source, tmp_path / "image.npy", *flags)
    assert "warning" not in capsys.readouterr().err
    fbp = infer(source, tmp_path / "fbp.npy", *flags, "--method", "fbp")
    with open_scan(source, center="auto", slices=0) as scan:
        left_out = np.arange(181) % 3 > 0
        measured = scan[0][left_out]
    assert 319.5 + scan.scanner.center_offset_cells == pytest.approx(296, abs=0.5)
    predicted = Projector(scan.scanner).forward(np.stack([image, fbp]))[:, left_out]
    ours, theirs = np.linalg.norm(predicted - measured, axis=(1, 2)) / np.linalg.norm(measured)
    print(f"error in the views left out: {ours:.2%}, and {theirs:.2%} for FBP")
    assert ours < 0.5 * theirs
