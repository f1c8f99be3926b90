import ctypes
import subprocess
import sys
import threading
from contextlib import contextmanager

import numpy as np
import pytest

import ihqsp
from ihqsp import Projector, Reconstructor
from ihqsp.engine.geometry.extent import with_views
from ihqsp.engine.graph import bind, load_model
from ihqsp.runtime.registry import model_path
from ihqsp.runtime.simulate.ellipsoids import draw
from tests.engine.capi import library as c
from tests.engine.capi.library import Failure, Scan
from tests.runtime.small_cone import CONE, EGG, ROD, projections_of
from tests.small_scan import ROOT, SCANNER, disc_sinogram

PROGRESS = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_double)
DARK, BEAM = 100, 50_000
HELIX = CONE.replace(views=72, arc_deg=1080, feed_mm_per_turn=16, detector_rows=24, image_slices=40)
TILTED = CONE.replace(tilt_deg=10, image_slices=48)


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def counts_of(line_integrals):
    return np.rint(DARK + BEAM * np.exp(-line_integrals)).astype(np.uint16)


@pytest.fixture
def opened(library, tmp_path):
    """Opens a model as a bundle binds it."""
    handles = []

    def open_for(scanner, method="net-fast", threads=1):
        model = load_model(model_path(method, scanner.is_cone))
        bound = bind(model, scanner, covers_beam=True, is_lean=True)
        (tmp_path / "model.onnx").write_bytes(bound.SerializeToString())
        status, handle = library.open(tmp_path / "model.onnx", threads=threads)
        assert status == c.OK, library.error
        handles.append(handle)
        return handle

    yield open_for
    for handle in handles:
        library.c.ihqsp_close(handle)


@contextmanager
def refused(status, words):
    with pytest.raises(Failure) as raised:
        yield
    assert raised.value.args[0] == status and words in raised.value.args[1]


def test_the_bundles_own_settings_give_the_bits_of_ihqsp_reconstruct(library, handle):
    sinogram = disc_sinogram()
    with Scan(library, handle) as scan:
        image = scan.add_all(sinogram, np.random.default_rng(0).permutation(SCANNER.views)).finish()
        predicted = Projector(SCANNER).forward(image[0])
        assert scan.report.residual == pytest.approx(error(predicted, sinogram), rel=0.2)
    np.testing.assert_array_equal(image, library.reconstruct(handle, sinogram[None])[1])


@pytest.mark.parametrize("beam", ["fan-flat", "fan-curved", "parallel"])
def test_a_scan_with_another_geometry_equals_a_reconstructor_made_for_it(library, opened, beam):
    planned, distances = SCANNER, {}
    if beam != "parallel":
        distances = {"source_to_center_mm": 70.0, "source_to_detector_mm": 80.0}
        planned = SCANNER.replace(beam=beam, source_to_center_mm=90, source_to_detector_mm=99)
    rng = np.random.default_rng(1)
    angles, kept = np.arange(50) * 5.0, np.delete(np.arange(50), [0, 7, 8])
    true_angles = angles + rng.uniform(-2, 2, 50)
    true = planned.replace(angles_deg=true_angles[kept], center_offset_cells=2.25, **distances)
    images = draw(EGG, 5, true.image_size)
    stack = Projector(true).forward(images)
    stack += rng.normal(0, 0.003, stack.shape).astype(np.float32)
    settings = {"strength": 2.0, "detail": 0.5}
    axis = (true.detector_cells - 1) / 2 + 2.25
    changes = settings | distances | {"angles_deg": angles, "axis_cell": axis, "rows": 5}
    with Scan(library, opened(planned), first_slice=1, slices=3, **changes) as scan:
        for place in rng.permutation(len(kept)):
            scan.add(kept[place], stack[:, place], true_angles[kept[place]])
        found = scan.finish()
        assert (scan.report.used_views, scan.report.lost_views) == (47, 3)
    assert error(found, Reconstructor(true, "net-fast", **settings)(stack[1:4])) < 1e-3


@pytest.mark.parametrize("shape", [EGG, ROD], ids=["short", "long"])
def test_a_cone_beam_from_counts_with_faults_equals_pythons_acquisition(library, opened, shape):
    true = CONE.replace(center_offset_cells=1.5, center_offset_rows=-2)
    frames = counts_of(projections_of(shape, true))
    flat, dark = (np.full((3, 64, 40), level, np.uint16) for level in (DARK + BEAM, DARK))
    is_bad = np.zeros((64, 40), bool)
    is_bad[30, 11] = is_bad[40:43, 25] = True
    frames.swapaxes(0, 1)[:, is_bad] = 60_000
    frames[20, :, 20] = flat[:, 20, 20] = DARK  # dead, and not in the map
    frames[:, 9] = DARK + np.random.default_rng(0).integers(0, 3, (64, 40))  # the beam was off
    views = [view for view in range(CONE.views) if view != 4]
    with Scan(library, opened(CONE), axis_cell=21, orbit_row=29.5) as scan:
        scan.set(flat=flat, dark=dark, bad_pixels=is_bad)
        found, report = scan.add_all(frames, views).finish(), scan.report
    assert (report.used_views, report.lost_views, report.blank_views) == (22, 1, 1)
    assert report.bad_pixels == 5
    with ihqsp.Acquisition(
        true, flat=flat, dark=dark, bad_pixels=is_bad, method="net-fast"
    ) as live:
        for view in views:
            live.add(frames[:, view], view)
        result = live.finish()
    assert error(found, result.image) < 0.01
    assert report.residual == pytest.approx(result.residual, rel=0.2)


@pytest.mark.parametrize("scanner", [HELIX, TILTED], ids=["helix", "tilted"])
def test_other_orbits_lose_views_too(library, opened, scanner):
    data, views = projections_of(EGG, scanner), np.delete(np.arange(scanner.views), [5, 11])
    kept, truth = with_views(scanner, views), draw(EGG, scanner.image_slices, scanner.image_size)
    handle = opened(scanner)
    with Scan(library, handle, first_slice=8, slices=20, preview_bin=2) as scan:
        found, preview = scan.add_all(data, views).finish(), scan.preview()
    expected = Reconstructor(kept, "net-fast")(data[:, views])[8:28]
    assert error(found, truth[8:28]) < 1.1 * error(expected, truth[8:28])
    assert error(preview, truth[8:28].reshape(10, 2, 16, 2, 16, 2).mean((1, 3, 5))) < 0.25
    with Scan(library, handle, method=1) as scan:
        direct = scan.add_all(data, views).finish()
    assert error(direct, Projector(kept).fbp(data[:, views])) < 1e-4


def test_a_wrong_axis_shows_in_the_residual_and_lost_views_in_the_gap(library, opened):
    handle, data = opened(CONE), projections_of(EGG)
    with Scan(library, handle) as right, Scan(library, handle, axis_cell=21.5) as wrong:
        right.add_all(data).finish(), wrong.add_all(data).finish()
        assert wrong.report.residual > 3 * right.report.residual
        assert right.report.widest_gap_deg <= 15
    with Scan(library, handle) as scan:
        scan.add_all(data, range(6)).finish()
        assert scan.report.widest_gap_deg > 100


def test_slabs_keep_to_the_limit_and_a_range_is_a_part_of_the_whole(library, opened):
    handle, data = opened(CONE), projections_of(ROD)
    with Scan(library, handle) as scan:
        whole, needed = scan.add_all(data).finish(), scan.plan.memory_bytes
    with Scan(library, handle, first_slice=30, slices=5) as scan:
        assert error(scan.add_all(data).finish(), whole[30:35]) < 0.02
        least = scan.plan.memory_bytes
    with Scan(library, handle, memory_limit_bytes=(needed + least) // 2) as scan:
        assert scan.plan.slabs > 1 and scan.plan.memory_bytes <= (needed + least) // 2
        assert error(scan.add_all(data).finish(), whole) < 0.01
    with refused(c.OUT_OF_MEMORY, "needs at least"):
        Scan(library, handle, memory_limit_bytes=10**6)


@pytest.mark.parametrize(("first", "count"), [(0, 48), (31, 3)])
def test_fdk_and_the_preview_are_pythons(library, opened, first, count):
    data, own = projections_of(EGG), slice(first, first + count)
    with Scan(library, opened(CONE), method=1, first_slice=first, slices=count) as scan:
        assert not scan.preview().any()
        so_far = Projector(with_views(CONE, range(9))).fbp(data[:, :9], "hann")
        assert error(scan.add_all(data, range(9)).preview(), so_far[own]) < 1e-4
        assert (
            error(scan.add_all(data, range(9, 24)).finish(), Projector(CONE).fbp(data)[own]) < 1e-4
        )
        assert np.isnan(scan.report.residual)


CELLS = np.abs(np.arange(64) - 31.5)
COUNTS = {
    "plain": 50_000.5 * np.exp(-disc_sinogram()),
    "few": np.rint(40 * np.exp(-5 * disc_sinogram())),
    "collimated": 40_000 * np.exp(-disc_sinogram()) * (CELLS < 26),
    "bow-tie": np.rint(40_000 * np.exp(-disc_sinogram() - (CELLS / 28) ** 2)),
    "normalised": 0.61 * np.exp(-disc_sinogram()),
}


@pytest.mark.parametrize("name", COUNTS)
def test_counts_are_not_taken_for_line_integrals(library, handle, name):
    counts = COUNTS[name].astype(np.float32)
    with Scan(library, handle) as scan:
        with refused(c.BAD_DATA, "counts"):
            scan.add(0, counts[0])
        with refused(c.BAD_DATA, "need a flat"):
            scan.add(0, counts[0].astype(np.uint16))
        scan.add(0, disc_sinogram()[0])
    if name != "normalised":  # which a cut-off pipe can look like, in a call with no settings
        status, images = library.reconstruct(handle, counts[None])
        assert status == c.BAD_DATA and "counts" in library.error and np.isnan(images).all()


def test_line_integrals_in_any_unit_and_of_a_cut_off_pipe_are_taken(library, handle):
    chords = [np.sqrt(radius**2 - CELLS**2) for radius in (38, 32)]
    pipe = np.tile(0.05 * (chords[0] - chords[1]), (SCANNER.views, 1)).astype(np.float32)
    for sinogram in (pipe, 100 * pipe, 1e5 * disc_sinogram()):
        assert library.reconstruct(handle, sinogram[None])[0] == c.OK
        with Scan(library, handle, trusts_line_integrals=1) as scan:
            scan.add_all(sinogram).finish()


def test_wrong_flats_are_refused(library, handle):
    sinogram = disc_sinogram()
    flat, dark = (np.full(sinogram.shape[1], level, np.uint16) for level in (BEAM, DARK))
    with Scan(library, handle) as scan, refused(c.BAD_DATA, "swapped"):
        scan.set(flat=dark, dark=flat)
        scan.add(0, counts_of(sinogram[0]))
    with Scan(library, handle) as scan, refused(c.BAD_DATA, "times the flat"):
        scan.set(flat=flat)
        scan.add_all(sinogram + 0.01).finish()
    assert np.isnan(scan.volume).all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"version": 0}, "version"),
        ({"method": 7}, "method"),
        ({"axis_cell": np.nan}, "axis_cell"),
        ({"source_to_center_mm": 1.0}, "no geometry"),
        ({"orbit_row": 1e9}, "orbit_row"),
        ({"source_to_detector_mm": 1.0}, "swapped"),
        ({"views": 3}, "angles_deg"),
        ({"angles_deg": [0, np.inf]}, "infinite"),
        ({"strength": 0}, "strength"),
        ({"detail": -1}, "detail"),
        ({"rows": 1}, "rows"),
        ({"first_slice": 40, "slices": 9}, "slices 0 to 47"),
        ({"preview_bin": 999}, "preview_bin"),
    ],
)
def test_bad_settings_are_named(library, opened, changes, words):
    with refused(c.BAD_ARGUMENT, words):
        Scan(library, opened(CONE, "net-lite"), **changes)


def test_calls_out_of_order_are_named(library, handle):
    frame = disc_sinogram()[0]
    with Scan(library, handle) as scan:
        scan.add(3, frame)
        for call, words in (
            (lambda: scan.add(3, frame), "already"),
            (lambda: scan.add(SCANNER.views, frame), "views 0 to"),
            (lambda: scan.add(0, frame[1:]), "pixels"),
            (lambda: scan.add(0, frame, np.nan), "angle"),
            (lambda: scan.set(flat=frame), "before the first view"),
        ):
            with refused(c.BAD_ARGUMENT, words):
                call()
        with refused(c.BAD_DATA, "needs 2 views"):
            scan.finish()


def test_a_solve_lets_frames_in_and_another_thread_can_stop_it(library, opened):
    large = CONE.replace(image_size=96, pixel_mm=1 / 3, image_slices=96, slice_mm=0.5)
    handle, data, shares = opened(large, "net", threads=2), projections_of(EGG), []

    def meanwhile():
        following.add_all(data)
        library.c.ihqsp_cancel(handle)

    @PROGRESS
    def report(_, share):
        shares.append(share)
        if 0 < share < 1 and not stopper.ident:
            stopper.start()
            stopper.join()  # with the solve held here

    stopper = threading.Thread(target=meanwhile)
    assert library.c.ihqsp_set_progress(handle, report, None) == c.OK
    with Scan(library, handle) as scan, Scan(library, handle) as following:
        with refused(c.CANCELLED, "ihqsp_cancel"):
            scan.add_all(data).finish()
        assert np.isnan(scan.volume).all() and max(shares) < 1
        shares.clear()
        np.testing.assert_array_equal(scan.finish(), following.finish())
    once = shares[: shares.index(1) + 1]
    assert once == sorted(once) and once[0] == 0 and 0.5 < once[-2] < 1


def test_a_failed_allocation_has_its_own_status_wherever_it_happens(bundle, cone_model):
    program = """
import resource, sys, numpy as np
from pathlib import Path
from tests.engine.capi.library import Failure, Library, Scan
library = Library(Path(sys.argv[1]))
_, handle = library.open(Path(sys.argv[2]))
data, statuses = np.zeros((16, 2000, 64), np.float32), []
data[4:12, :, 20:40] = 1
for spare_mb in (1, 10, 20, 30, 50):
    used = int(Path("/proc/self/statm").read_text().split()[0]) * 4096
    resource.setrlimit(resource.RLIMIT_AS, (used + spare_mb * 10**6, -1))
    try:
        with Scan(library, handle, angles_deg=np.arange(2000) / 6) as scan:
            scan.add_all(data).finish()
        statuses.append(0)
    except Failure as failure:
        statuses.append(failure.args[0])
print(*statuses)
"""
    words = [sys.executable, "-c", program, bundle / "lib", cone_model]
    result = subprocess.run(words, capture_output=True, text=True, cwd=ROOT)
    statuses = [*map(int, result.stdout.split())]
    assert statuses[:3] == [c.OUT_OF_MEMORY] * 3, result.stderr
    assert {*statuses} <= {c.OUT_OF_MEMORY, c.OK}
