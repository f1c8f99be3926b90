import runpy
import threading
from concurrent.futures import CancelledError

import numpy as np
import pytest

import ihqsp
from ihqsp import Acquisition, InputError, Projector
from ihqsp.engine.geometry.extent import with_views
from ihqsp.runtime.simulate.ellipsoids import draw
from tests.runtime.small_cone import CONE, EGG, projections_of, truth_of
from tests.small_scan import ROOT, SCANNER

FRAMES = np.rint(100 + 5e4 * np.exp(-projections_of(EGG))).astype(np.uint16).swapaxes(0, 1)
COUNTS = {"flat": 5.01e4, "dark": 100, "method": "net-fast", "threads": 1}


def test_frames_in_any_order_give_all_that_reconstruct_gives(tmp_path):
    options = COUNTS | {"slices": "10:30", "detail": 0.5}
    with Acquisition(CONE, output=tmp_path / "a.npy", **options) as live:
        buffer = FRAMES[0].copy()
        for view in np.random.default_rng(0).permutation(CONE.views):
            buffer[:] = FRAMES[view]
            live.add(buffer, view=view)
        result = live.finish()
    expected = ihqsp.reconstruct(FRAMES, scanner=CONE, layout="views,slices,cells", **options)
    np.testing.assert_array_equal(result.image, expected.image)
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), expected.image)
    assert result.record == expected.record


def test_true_angles_replace_the_planned_ones_and_lost_views_are_named():
    angles = SCANNER.view_angles_deg + np.random.default_rng(0).uniform(-3, 3, SCANNER.views)
    true = with_views(SCANNER.replace(angles_deg=angles), range(2, SCANNER.views))
    sinogram = Projector(true).forward(draw(EGG, 1, SCANNER.image_size)[0])
    with Acquisition(SCANNER, method="net-fast") as live:
        for view, line in enumerate(sinogram, 2):
            live.add(line, view, angles[view])
        result, preview = live.finish(), live.preview()
    expected = ihqsp.reconstruct(sinogram, scanner=true, method="net-fast")
    np.testing.assert_array_equal(result.image, expected.image)
    np.testing.assert_allclose(preview, Projector(true).fbp(sinogram, "hann"), atol=1e-6)
    assert any(m.code == "views-left-out" and "2 of" in m for m in result.messages)


@pytest.mark.parametrize("factor", [1, 2])
def test_the_preview_grows_into_the_object_without_its_bad_pixels(factor):
    is_bad = np.zeros(FRAMES.shape[1:], bool)
    is_bad[20:40, 13] = True
    truth = truth_of(EGG).reshape(48 // factor, factor, *[32 // factor, factor] * 2).mean((1, 3, 5))
    with Acquisition(CONE, bad_pixels=is_bad, preview_bin=factor, **COUNTS) as live:
        assert live.preview().shape == truth.shape and not live.preview().any()
        errors = []
        for frames in np.split(FRAMES, [6]):
            for frame in frames:
                live.add(np.where(is_bad, np.uint16(200), frame))
            errors.append(np.linalg.norm(live.preview() - truth) / np.linalg.norm(truth))
    assert errors[1] < 0.2 < errors[0]


def test_the_preview_counts_the_axis_as_the_image_does():
    previews = []
    for options in ({}, {"crop": "4:40", "bin": 2, "center": 7.5}):
        with Acquisition(CONE, **COUNTS, **options) as live:
            for frame in FRAMES:
                live.add(frame)
            previews.append(live.preview())
    np.testing.assert_array_equal(*previews)


def test_another_thread_adds_and_cancels_while_it_solves():
    def meanwhile():
        live.add(FRAMES[-1])
        live.cancel()

    def progress(step, share):
        if step == "reconstruct" and not thread.ident:
            thread.start()
            thread.join()

    thread = threading.Thread(target=meanwhile)
    with Acquisition(CONE, progress=progress, **COUNTS) as live:
        for frame in FRAMES[:-1]:
            live.add(frame)
        with pytest.raises(CancelledError):
            live.finish()
        assert live.finish().scanner.views == CONE.views
        assert live.memory_bytes > FRAMES.nbytes


def test_mistakes_are_named_at_once():
    for options, words in (
        ({"layout": "views,cells"}, "for files"),
        ({"flat": 100, "dark": 5e4}, "swapped"),
        ({"flat": np.ones((3, 3))}, "64 rows of 40 cells"),
        ({"bad_pixels": np.ones(7)}, "bad_pixels must be"),
        ({"model": "missing.onnx"}, "missing.onnx"),
    ):
        with pytest.raises(InputError, match=words):
            Acquisition(CONE, **options)
    with Acquisition(CONE, method="fbp") as live, pytest.raises(InputError, match="raw counts"):
        live.add(FRAMES[0])
    with Acquisition(CONE, **COUNTS) as live:
        live.add(FRAMES[0])
        for call, words in (
            (lambda: live.add(FRAMES[0], 0), "already"),
            (lambda: live.add(FRAMES[0], 24), "views 0 to 23"),
            (lambda: live.add(FRAMES[0], -1), "view must be"),
            (lambda: live.add(FRAMES[0].T), "shape"),
            (lambda: live.add(FRAMES[0] / 2), "the first was uint16"),
            (lambda: live.add(FRAMES[0], angle_deg=np.nan), "angle_deg"),
            (live.finish, "needs 2 views"),
        ):
            with pytest.raises(InputError, match=words):
                call()
    with pytest.raises(InputError, match="closed"):
        live.add(FRAMES[1])


def test_the_example_runs(capsys):
    example = runpy.run_path(ROOT / "examples/live.py")
    assert np.abs(example["result"].image - example["truth"]).mean() < 0.001
    assert "never came" in capsys.readouterr().out
