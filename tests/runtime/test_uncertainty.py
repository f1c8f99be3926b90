import numpy as np
import pytest
import tifffile
from scipy.stats import spearmanr

import ihqsp
from ihqsp import Projector
from ihqsp.runtime.jobs import workers
from tests.runtime.scans import fan, image_of, parallel, sinogram_of
from tests.small_scan import INPUTS, infer, names_in

pytestmark = pytest.mark.usefixtures("scan_folder")


def test_it_ranks_the_true_error():
    scanner = fan()
    sinogram, truth = sinogram_of(scanner, noise=0.02), image_of(scanner)
    result = ihqsp.reconstruct(sinogram, scanner=scanner, uncertainty=True)
    error, inside = abs(result.image - truth), truth > 0
    assert spearmanr(result.uncertainty[inside], error[inside]).statistic > 0.25
    low, high = np.percentile(result.uncertainty[inside], (30, 90))
    surest, least_sure = inside & (result.uncertainty < low), inside & (result.uncertainty > high)
    assert error[least_sure].mean() > 3 * error[surest].mean()


def test_for_fbp_it_is_the_standard_deviation_of_the_noise():
    scanner = parallel(views=240)
    noise = np.random.default_rng(0).normal(0, 0.01, scanner.sinogram_shape)
    flags = {"method": "fbp", "line_integrals": True, "uncertainty": True}
    result = ihqsp.reconstruct(noise, scanner=scanner, **flags)
    middle = np.s_[24:72, 24:72]
    expected = Projector(scanner).fbp(noise)[middle].std()
    # A view that is left out hands its weight to two neighbours, which adds a little.
    assert 1 < result.uncertainty[middle].mean() / expected < 1.4


def test_the_file_has_the_image_s_shape_and_unit():
    assert infer("stack.npy", "--uncertainty", "u.npy") == 0
    assert infer("stack.npy", "--uncertainty", "u.tif", "--water", "0.02") == 0
    per_mm = np.load("u.npy")
    assert per_mm.shape == np.load("stack_image.npy").shape and per_mm.min() > 0
    np.testing.assert_allclose(tifffile.imread("u.tif"), per_mm * 1000 / 0.02, rtol=1e-5)


def test_a_job_that_stops_in_the_map_keeps_its_image(spy, monkeypatch):
    flags = "stack.npy", "-o", "a.npy", "--uncertainty", "u.npy"
    sizes = spy(workers, "reconstruct_usable", lambda _, block: len(block.projections))
    counted = workers.reconstruct_usable

    def stops(*arguments):
        if sum(sizes) >= 27 + 4 * 16:
            raise KeyboardInterrupt
        return counted(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(workers, "reconstruct_usable", stops)
        assert infer(*flags) == 1
    sizes.clear()
    assert infer(*flags, "--resume") == 0
    assert [size for size in sizes if size > 1] == [8] * 4 + [3] * 4
    assert names_in() == sorted(["a.npy", "u.npy", *INPUTS])
    assert infer("stack.npy", "--uncertainty", "whole.npy") == 0
    np.testing.assert_array_equal(np.load("u.npy"), np.load("whole.npy"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--uncertainty", "slice.npy"], "overwrite"),
        (["--uncertainty", "a.npy", "-o", "a.npy"], "a.npy"),
        (["--uncertainty", "u.xyz"], "which format"),
        (["--uncertainty", "u.npy", "stack.npy"], "one input"),
        (["--uncertainty", "u.npy", "--every", "8"], "8 different directions"),
    ],
)
def test_bad_requests_write_nothing(words, message, capsys):
    assert infer("slice.npy", *words) == 2
    assert message in capsys.readouterr().err
    assert names_in() == INPUTS
