import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from ctypes import byref, c_void_p

import numpy as np
import onnx
import pytest

from ihqsp.engine.graph import FORMAT_VERSION, VERSION_KEY, load_model, set_metadata
from ihqsp.engine.native import VERSION
from ihqsp.runtime.reconstructor import Reconstructor
from tests.calibration.lowered import lower_all
from tests.commands import run
from tests.engine.capi.library import (
    BACKEND_ERROR,
    BAD_ARGUMENT,
    BAD_DATA,
    BAD_MODEL,
    CUDA,
    OK,
    TENSORRT,
    Shapes,
    Timings,
)
from tests.small_scan import ROOT, SCANNER, disc_stack, disc_value


def test_the_c_example_equals_python():
    command = [sys.executable, ROOT / "examples/c/check.py"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0 and "bit for bit" in result.stdout, result.stdout + result.stderr


def test_a_bundle_undoes_beam_hardening(library, handle, tmp_path):
    SCANNER.save(tmp_path / "scanner.toml")
    words = f"--scanner {tmp_path}/scanner.toml -o {tmp_path}/bundle --beam-hardening 0.5"
    assert run(f"ihqsp bundle {words}") == 0
    status, correcting = library.open(tmp_path / "bundle/model.onnx")
    assert status == OK, library.error
    paths = disc_stack(1)
    hardened = np.where(paths > 0, np.sqrt(1 + 2 * paths.clip(0)) - 1, paths)
    found, expected = (
        library.reconstruct(correcting, hardened)[1],
        library.reconstruct(handle, paths)[1],
    )
    library.c.ihqsp_close(correcting)
    assert np.abs(found - expected).max() < 0.01 * expected.max()
    assert np.abs(library.reconstruct(handle, hardened)[1] - expected).max() > 0.03 * expected.max()


def test_it_exports_its_header_and_nothing_else(library, bundle):
    listing = subprocess.check_output(["nm", "-D", "--defined-only", bundle / "lib/libihqsp.so"])
    names = """cancel close get_cone_shapes get_plan get_scan_plan get_scan_settings get_shapes
    get_timings last_error open reconstruct scan_add_view scan_begin scan_end scan_finish
    scan_preview scan_set_bad_pixels scan_set_dark scan_set_flat set_progress version"""
    assert listing.decode().split()[2::3] == [f"ihqsp_{name}" for name in names.split()]
    assert library.c.ihqsp_version().decode() == VERSION


def test_a_stack_gives_the_true_values_and_is_timed(library, handle):
    shapes, before = library.read(handle, Shapes), library.read(handle, Timings)
    assert (shapes.views, shapes.cells, shapes.image_size, shapes.pixel_mm) == (48, 64, 48, 0.5)
    status, images = library.reconstruct(handle, disc_stack(3))
    assert status == OK
    np.testing.assert_allclose(disc_value(images), [0.01, 0.02, 0.03], rtol=0.02)
    after = library.read(handle, Timings)
    assert (after.calls, after.slices) == (before.calls + 1, before.slices + 3)
    assert after.open_s > 0 and 0 < after.last_call_s <= after.slowest_call_s <= after.all_calls_s


@pytest.mark.parametrize("slices", [4, 5, 6])
def test_a_stack_that_threads_take_apart_gives_the_same_bits(library, bundle, handle, slices):
    stack = disc_stack(slices)
    status, shared = library.open(bundle / "model.onnx", threads=2)
    assert status == OK, library.error
    status, images = library.reconstruct(shared, stack)
    library.c.ihqsp_close(shared)
    assert status == OK, library.error
    np.testing.assert_array_equal(images, library.reconstruct(handle, stack)[1])


def test_threads_share_a_reconstructor_and_keep_their_own_errors(library, handle):
    stack = disc_stack(4)
    expected = [library.reconstruct(handle, one[None])[1] for one in stack]
    assert library.c.ihqsp_get_shapes(None, None) == BAD_ARGUMENT

    def work(sinogram):
        return library.reconstruct(handle, sinogram[None])[1], library.error

    with ThreadPoolExecutor(4) as pool:
        images, errors = zip(*pool.map(work, stack), strict=True)
    np.testing.assert_array_equal(images, expected)
    assert not any(errors) and "NULL" in library.error


def test_an_int8_model_equals_python(library, bundle, tmp_path):
    path, stack = tmp_path / "int8.onnx", disc_stack(1)
    onnx.save(lower_all(load_model(bundle / "model.onnx"), "int8", stack), path)
    status, handle = library.open(path)
    assert status == OK, library.error
    expected = Reconstructor(SCANNER, model=path, backend="cpu", threads=1)(stack)
    np.testing.assert_array_equal(library.reconstruct(handle, stack)[1], expected)
    library.c.ihqsp_close(handle)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_bad_data_leave_no_plausible_image(library, handle, value):
    stack = disc_stack(2)
    stack[1, -1, -1] = value
    status, images = library.reconstruct(handle, stack)
    assert status == BAD_DATA and "slice 1" in library.error
    assert np.isnan(images).all()


def test_bad_buffers_are_refused_untouched(library, handle):
    memory = np.ones(20000, np.float32)
    rays, pixels = 48 * 64, 48 * 48
    for sinograms, images in (
        (memory[: rays + 1], memory[-pixels:]),
        (memory[:rays], memory[1 - pixels :]),
        (memory[: 2 * rays], memory[-pixels:]),
        (memory[:0], memory[:0]),
        (memory[:rays], memory[rays - 1 :][:pixels]),
    ):
        assert library.reconstruct(handle, sinograms, images)[0] == BAD_ARGUMENT
    assert (memory == 1).all()
    assert library.c.ihqsp_reconstruct(handle, None, rays, None, pixels) == BAD_ARGUMENT
    assert library.c.ihqsp_open(None, None, byref(c_void_p())) == BAD_ARGUMENT
    assert library.c.ihqsp_open(b"model.onnx", None, None) == BAD_ARGUMENT
    assert library.c.ihqsp_get_timings(handle, None) == BAD_ARGUMENT
    assert library.c.ihqsp_get_plan(handle, None) == BAD_ARGUMENT
    library.c.ihqsp_close(None)


@pytest.mark.parametrize(
    "fields",
    [{"version": 0}, {"version": 2}, {"backend": 3}, {"threads": -1}, {"device": 1}],
    ids=str,
)
def test_bad_options_are_refused(library, bundle, fields):
    assert library.open(bundle / "model.onnx", **fields)[0] == BAD_ARGUMENT
    assert "options" in library.error


@pytest.mark.parametrize("backend", [CUDA, TENSORRT])
def test_a_missing_provider_is_an_error(library, bundle, backend):
    if (bundle / "lib/libonnxruntime_providers_cuda.so").exists():
        pytest.skip("this ONNX Runtime has GPU providers")
    assert library.open(bundle / "model.onnx", backend=backend)[0] == BACKEND_ERROR
    assert "provider cannot start" in library.error


def test_foreign_and_newer_models_are_refused(library, bundle, tmp_path):
    model, path = load_model(bundle / "model.onnx"), tmp_path / "model.onnx"
    whole = model.SerializeToString()
    set_metadata(model, {VERSION_KEY: str(FORMAT_VERSION + 1)})
    newer = model.SerializeToString()
    del model.metadata_props[:]
    for content, message in (
        (newer, "upgrade ihqsp"),
        (model.SerializeToString(), "not an ihqsp model"),
        (b"", "not an ihqsp model"),
        (whole[: len(whole) // 2], "corrupt"),
        (b"\xff" * 100, "corrupt"),
    ):
        path.write_bytes(content)
        assert library.open(path)[0] == BAD_MODEL and message in library.error
    for unreadable in (tmp_path, tmp_path / "absent.onnx"):
        assert library.open(unreadable)[0] == BAD_MODEL and "cannot be read" in library.error


def test_one_wrong_bit_anywhere_in_the_graph_is_noticed(library, bundle, tmp_path):
    whole, path = (bundle / "model.onnx").read_bytes(), tmp_path / "model.onnx"
    graph = load_model(bundle / "model.onnx").graph.SerializeToString()
    places = [
        *whole.index(graph) + np.random.default_rng(0).integers(len(graph), size=20),
        whole.index(b"angles_deg") + 17,
        whole.rindex(b"bound.data_weight") + 21,
    ]
    for place in places:
        damaged = bytearray(whole)
        damaged[place] ^= 1
        path.write_bytes(damaged)
        assert library.open(path)[0] == BAD_MODEL, place
