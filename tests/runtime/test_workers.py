import numpy as np
import pytest

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.jobs.blocks import slices_per_chunk
from ihqsp.runtime.jobs.workers import BlockScan, reconstruct_usable
from ihqsp.runtime.reconstructor import Reconstructor
from tests.small_scan import SCANNER, disc_stack, disc_value


def test_a_slice_that_overflows_does_not_lose_its_neighbours():
    stack = disc_stack(3)
    stack[1, :, ::2], stack[1, :, 1::2] = 3e38, -3e38
    images = reconstruct_usable(Reconstructor(SCANNER, "fbp", threads=1), BlockScan(SCANNER, stack))
    np.testing.assert_allclose(disc_value(images), [0.01, np.nan, 0.03], rtol=0.02)


def test_a_fault_that_is_not_the_slices_is_not_hidden():
    def broken(sinograms, weights):
        raise InputError("the device is out of memory")

    with pytest.raises(InputError, match="device"):
        reconstruct_usable(broken, BlockScan(SCANNER, disc_stack(3)))


@pytest.mark.parametrize(("size", "slices"), [(512, 8), (1024, 4), (4096, 1)])
def test_large_slices_go_fewer_at_a_time(size, slices):
    assert slices_per_chunk(Scanner(beam="parallel", views=90, detector_cells=size)) == slices
