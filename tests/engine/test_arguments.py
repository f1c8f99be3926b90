"""What the public calls do with arrays that are not plain."""

import copy
import pickle
import sys

import numpy as np
import pytest
import torch

from ihqsp import InputError, Projector, Reconstructor
from ihqsp.engine.arguments import as_array
from tests.small_scan import SCANNER, disc_sinogram

SINOGRAM = disc_sinogram()
MASKED = np.ma.masked_greater(SINOGRAM, 0.2)
CALLS = {
    "projector": lambda values: Projector(SCANNER).fbp(values),
    "reconstructor": lambda values: Reconstructor(SCANNER, "fbp")(values),
    "stack": lambda values: Reconstructor(SCANNER, "fbp")([SINOGRAM, values])[1],
    "stream": lambda values: list(Reconstructor(SCANNER, "fbp").stream([SINOGRAM, values]))[1],
}


class LazyMasked:
    """As a netCDF variable is."""

    def __array__(self, dtype=None, copy=None):
        return MASKED


@pytest.fixture(params=CALLS)
def call(request):
    return CALLS[request.param]


@pytest.mark.parametrize(
    "values",
    [MASKED, list(MASKED), [list(row) for row in MASKED], LazyMasked()],
    ids=["array", "rows", "numbers", "lazy"],
)
def test_masked_values_are_refused(call, values):
    with pytest.raises(InputError, match=r"masked.*filled\(0\)"):
        call(values)


@pytest.mark.parametrize("name", ["torch", "numpy.ma", "numpy.ma.core"])
def test_a_module_that_another_thread_is_still_importing_does_no_harm(name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, type(sys)(name))
    assert np.array_equal(as_array(SINOGRAM, "sinogram"), SINOGRAM)


def test_a_mask_that_hides_nothing_and_plain_lists_are_taken(call):
    for values in (np.ma.masked_invalid(SINOGRAM), SINOGRAM.tolist()):
        image = call(values)
        assert type(image) is np.ndarray and np.array_equal(image, call(SINOGRAM))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_tensors_that_need_gradients_are_taken(call, dtype):
    tensor = torch.tensor(SINOGRAM, dtype=dtype, requires_grad=True)
    assert np.array_equal(call(tensor), call(tensor.detach().float().numpy()))


@pytest.mark.parametrize(
    "values",
    [torch.ones(48, 64, device="meta"), torch.ones(48, 64).to_sparse(), [[1.0, 2.0], [3.0]]],
    ids=["meta", "sparse", "ragged"],
)
def test_what_is_no_array_is_refused(call, values):
    with pytest.raises(InputError, match="cannot read the sinogram as an array"):
        call(values)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_used_projector_can_be_copied(clone):
    projector = Projector(SCANNER, threads=1)
    expected = projector.fbp(SINOGRAM, "hann")
    twin = clone(projector)
    del projector
    assert np.array_equal(twin.fbp(SINOGRAM, "hann"), expected)
