"""A GPU backend's images beside the CPU's."""

import numpy as np

from ihqsp.engine.backends.self_check import TOLERANCES
from ihqsp.runtime.reconstructor import Reconstructor
from tests.engine.reference import relative_error
from tests.on_gpu.checks.scans import THREADS
from tests.on_gpu.events import report


def reconstructor(scanner, backend, method="net"):
    opened = Reconstructor(scanner, method, backend=backend, threads=THREADS, warn=False)
    assert opened.backend == backend
    assert (opened.device == "cpu") == (backend == "cpu"), f"it runs on {opened.device}"
    return opened


def check_images(found, expected, backend, what):
    """Each of the first axis on its own, so that no image hides among the others."""
    errors = [relative_error(*pair) for pair in zip(found, expected, strict=True)]
    assert np.isfinite(errors).all()
    report(error=float(max(errors)), of=what)
    tolerance = TOLERANCES["fp16" if backend == "torch" else "fp32"]
    assert max(errors) < tolerance, f"off by {', '.join(f'{one:.1e}' for one in errors)}"


def check_no_warning(messages):
    """A backend that loses its batches or its CUDA graph says so, and still gives the image."""
    warnings = [line for line in messages.splitlines() if line.startswith("warning")]
    assert not warnings, warnings[0]
