"""The main job, by the commands that a user types."""

import numpy as np
import torch

import ihqsp
from ihqsp.engine.backends import gpu_memory
from tests.engine.reference import relative_error
from tests.on_gpu import REHEARSED_SIZES, WORK
from tests.on_gpu.checks.backends import check_images, check_no_warning
from tests.on_gpu.checks.programs import run
from tests.on_gpu.checks.scans import CONES, IS_SMALL, scan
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


def test_auto_takes_the_gpu_for_a_cone_beam_whole_and_in_slabs(monkeypatch):
    scanner = CONES["tall-cone"]
    if IS_SMALL:  # too few slices to divide
        rows, slices = 4 * scanner.detector_rows, 4 * scanner.image_slices
        pitches = {"row_mm": scanner.row_mm / 4, "slice_mm": scanner.slice_mm / 4}
        scanner = scanner.replace(detector_rows=rows, image_slices=slices, **pitches)
    sizes = scanner.image_slices, scanner.image_size**2, scanner.detector_rows
    estimate = gpu_memory.bytes_needed(*sizes, scanner.views * scanner.detector_cells)
    if REHEARSED_SIZES:  # there is no driver to ask
        monkeypatch.setattr(gpu_memory, "free_gpu_bytes", lambda: 10 * estimate)
    options = {"scanner": scanner, "method": "net-fast", "line_integrals": True}
    options |= {"backend": "torch" if REHEARSED_SIZES else "auto"}
    whole = ihqsp.reconstruct(scan(scanner), **options)
    assert whole.device != "cpu" and "slabs" not in [one.code for one in whole.messages]
    expected = ihqsp.reconstruct(scan(scanner), **options | {"backend": "cpu"})
    check_images([whole.image], [expected.image], "torch", "volume")
    if not REHEARSED_SIZES:
        reserved = torch.cuda.max_memory_reserved()
        report(note=f"PyTorch took {reserved / 1e6:.0f} MB, of an estimated {estimate / 1e6:.0f}")
        assert reserved < estimate

    # With a slice counted as 1 MB, 90% of this holds the thinnest slabs, but not the volume.
    monkeypatch.setattr("ihqsp.runtime.jobs.budget.bytes_needed", lambda slices, *_: slices * 10**6)
    monkeypatch.setattr(gpu_memory, "free_gpu_bytes", lambda: 0.95e6 * scanner.image_slices)
    slabs = ihqsp.reconstruct(scan(scanner), **options | {"backend": whole.backend})
    assert "to fit the GPU's" in "".join(slabs.messages)
    assert relative_error(slabs.image, whole.image) < 0.03
