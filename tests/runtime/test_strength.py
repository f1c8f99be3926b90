import numpy as np
import pytest

import ihqsp
from ihqsp import InputError, Reconstructor
from ihqsp.runtime.jobs.strength import STRENGTHS, prediction_error
from ihqsp.runtime.jobs.view_subsets import view_groups
from tests.engine.reference import relative_error
from tests.runtime.scans import fan, image_of, parallel, sinogram_of, stack_of
from tests.small_scan import infer

SOLVER = {"method": "ihqsp-cg", "gamma": 1, "max_iterations": 12, "threads": 1}


@pytest.mark.parametrize(("lam", "side"), [(5e-4, 1), (0.03, -1)])
def test_auto_comes_near_the_strength_of_least_true_error(lam, side):
    scanner = fan(views=48)
    given = {"scanner": scanner, "lam": lam, **SOLVER}
    sinogram, truth = sinogram_of(scanner, noise=0.03), image_of(scanner)
    images = {one: ihqsp.reconstruct(sinogram, strength=one, **given).image for one in STRENGTHS}
    errors = {strength: relative_error(image, truth) for strength, image in images.items()}
    result = ihqsp.reconstruct(sinogram, strength="auto", **given)
    assert np.sign(result.strength - 1) == side
    assert relative_error(result.image, truth) == errors[result.strength]
    assert errors[result.strength] < 1.05 * min(errors.values()) < errors[1]


def test_a_stack_gets_one_strength_which_is_printed():
    scanner = parallel()
    stack = stack_of(scanner, 3, noise=0.02)
    stack[0] = 0
    result = ihqsp.reconstruct(stack, scanner=scanner, method="net-lite", strength="auto")
    (said,) = [line for line in result.messages if line.startswith("strength")]
    assert said.startswith(f"strength {result.strength:g} ") and "slice 1" in said
    again = ihqsp.reconstruct(stack, scanner=scanner, method="net-lite", strength=result.strength)
    np.testing.assert_array_equal(result.image, again.image)


def test_opposite_views_of_a_parallel_beam_are_left_out_together():
    groups = view_groups(parallel(views=32, arc_deg=360, start_deg=-1e-9), 8)
    np.testing.assert_array_equal(groups[:16], groups[16:])
    assert np.bincount(groups).tolist() == [4] * 8


def test_rings_earn_no_credit():
    noise, stripes = np.random.default_rng(0).normal(size=(2, 10, 64))
    assert prediction_error(noise + stripes[0]) == pytest.approx(prediction_error(noise))


@pytest.mark.usefixtures("scan_folder")
@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--method", "fbp"], "fbp has no strength"), (["--every", "4"], "16 different directions")],
)
def test_auto_is_refused_where_it_cannot_work(flags, message, capsys):
    assert infer("slice.npy", "--strength", "auto", *flags) == 2
    assert message in capsys.readouterr().err


def test_a_reconstructor_takes_only_a_number():
    with pytest.raises(InputError, match="strength must be"):
        Reconstructor(parallel(), strength="auto")
