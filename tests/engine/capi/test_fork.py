"""The C API in a forked child."""

from tests.engine.test_forks import check


def test_a_child_is_refused_its_parents_reconstructor_but_may_close_it_and_open_its_own(bundle):
    check(f"""
from pathlib import Path
from tests.engine.capi.library import BAD_ARGUMENT, OK, Library

bundle = Path({str(bundle)!r})
library = Library(bundle / "lib")
_, inherited = library.open(bundle / "model.onnx", threads=2)
_, expected = library.reconstruct(inherited, stacks[0])

def close_and_open():
    status, images = library.reconstruct(inherited, stacks[0])
    assert status == BAD_ARGUMENT and "before a fork" in library.error and np.isnan(images).all()
    library.c.ihqsp_close(inherited)
    _, own = library.open(bundle / "model.onnx", threads=2)
    status, images = library.reconstruct(own, stacks[0])
    assert status == OK and np.array_equal(images, expected)
    library.c.ihqsp_close(own)

in_child(close_and_open)
in_child(keep)
assert np.array_equal(library.reconstruct(inherited, stacks[0])[1], expected)
library.c.ihqsp_close(inherited)
""")
