"""The main job, by the commands that a user types."""

import numpy as np

from tests.on_gpu import WORK
from tests.on_gpu.checks.backends import check_images, check_no_warning
from tests.on_gpu.checks.programs import run
from tests.on_gpu.events import report

IHQSP, INFER = WORK / "bin" / "ihqsp", WORK / "bin" / "ihqsp-infer"


def test_a_sinogram_becomes_the_image(tmp_path):
    run(IHQSP, "simulate", "-o", "sinogram.npy", cwd=tmp_path)
    run(INFER, "sinogram.npy", "--backend", "cpu", "-o", "expected.npy", cwd=tmp_path)
    output = run(INFER, "sinogram.npy", "--backend", "torch", cwd=tmp_path)
    report(note=output.splitlines()[-1])
    found, expected = (np.load(tmp_path / name) for name in ("sinogram_image.npy", "expected.npy"))
    check_images([found], [expected], "torch", "image")
    check_no_warning(output)
