import re
import signal
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from PIL import Image

import ihqsp
from ihqsp.engine.atomic import lock_path
from ihqsp.engine.geometry.extent import with_rows
from ihqsp.runtime.draw import report
from ihqsp.runtime.jobs import memory, workers
from ihqsp.runtime.jobs.spool import Spool
from ihqsp.runtime.methods.ihqsp_cg import _slices_to_judge
from ihqsp.runtime.read.raw_scan import RawScan
from tests.commands import run
from tests.runtime.small_cone import (
    CONE,
    EGG,
    QUICK,
    ROD,
    projections_of,
    psnr,
    reconstruct,
    truth_of,
)
from tests.small_scan import arguments, disk_full_after, infer, names_in, run_python

SLICE_BYTES = 4 * 32 * 32
INPUTS = ["scan.npy", "scanner.json"]
HEAVY = memory.Footprint(10 * memory.MB / SLICE_BYTES, 0)
KILL_IN_THE_THIRD_SLAB = f"""
import os, signal
from ihqsp.runtime.commands.infer import main
from ihqsp.runtime.jobs import memory
from ihqsp.runtime.jobs.spool import Spool
memory.DIRECT = memory.{HEAVY!r}
append = Spool.append
def append_or_stop(spool, *slab):
    if spool.slices_done > 12:
        os.kill(os.getpid(), signal.SIGKILL)
    append(spool, *slab)
Spool.append = append_or_stop
sys.exit(main())
"""


@pytest.fixture(autouse=True)
def _heavy_slices(monkeypatch, tmp_path):
    """Each slice counts as 10 MB, so that a small volume needs slabs."""
    for name in ("DIRECT", "CLASSICAL"):
        monkeypatch.setattr(memory, name, HEAVY)
    monkeypatch.chdir(tmp_path)
    CONE.save("scanner.json")
    np.save("scan.npy", projections_of(EGG))


@pytest.fixture
def solved(spy):
    """The scanner of each slab that was solved."""
    return spy(workers.LocalWorkers, "_solve", lambda _, slab: slab.scanner)


def room_for(slices):
    return memory.PROCESS_BYTES + (10 * slices + 5) * memory.MB


def fdk():
    return ihqsp.Projector(CONE).fbp(projections_of(EGG))


@pytest.mark.parametrize("slices", [":", "5:20", "::-5", "40,3,4,4"])
@pytest.mark.parametrize("room", [8, 100])
def test_fdk_is_the_same_in_any_slabs_and_for_any_slices(slices, room, solved):
    result = reconstruct(EGG, method="fbp", memory=room_for(room), slices=slices)
    np.testing.assert_allclose(result.image, fdk()[result.slice_numbers], atol=2e-6)
    assert max(scanner.image_slices for scanner in solved) <= room
    assert not [message for message in result.messages if message.is_warning]


@pytest.mark.parametrize(("thing", "room"), [(EGG, 31), (ROD, 40)], ids=["short", "long"])
def test_slabs_are_as_good_as_the_whole_and_have_no_seam(thing, room, solved):
    whole, truth = reconstruct(thing, memory="8G", **QUICK), truth_of(thing)
    assert len(solved) == 1
    slabs = reconstruct(thing, memory=room_for(room), **QUICK)
    assert len(solved) > 3 and f"in {len(solved) - 1} slabs" in "".join(slabs.messages)
    assert psnr(whole.image, truth) > 29
    assert psnr(slabs.image, truth) > psnr(whole.image, truth) - 0.2
    steps = np.diff([slabs.image - whole.image, whole.image - truth], axis=1).std((2, 3))
    assert steps[0].max() < 0.3 * np.median(steps[1])
    assert slabs.residual == pytest.approx(whole.residual, rel=0.1)


def test_a_few_slices_of_a_long_object_take_few_rows_and_lose_nothing(solved):
    whole, few = (reconstruct(ROD, memory="8G", slices=one, **QUICK) for one in (":", "26:30"))
    truth = truth_of(ROD)[26:30]
    assert psnr(few.image, truth) > psnr(whole.image[26:30], truth) - 0.2
    assert solved[1].detector_rows < 24 and solved[1].image_slices < 30


def test_the_residual_is_that_of_whole_frames():
    result = reconstruct(EGG, memory="8G", **QUICK)
    misfit = ihqsp.Projector(CONE).forward(result.image) - projections_of(EGG)
    expected = np.linalg.norm(misfit) / np.linalg.norm(projections_of(EGG))
    assert (result.residual, result.residual_slice) == (pytest.approx(expected, rel=1e-3), None)
    library = ihqsp.Reconstructor(CONE, "ihqsp-cg", solver=ihqsp.SolverOptions(max_iterations=6))
    np.testing.assert_allclose(result.image, library(projections_of(EGG)), atol=1e-5)


def test_frames_that_no_volume_explains_get_one_warning():
    moved = projections_of(EGG).copy()
    moved[:, 12:] = np.roll(moved[:, 12:], 5, axis=0)  # the object rose half way through
    with pytest.warns(UserWarning, match="views contradict each other") as caught:
        ihqsp.reconstruct(moved, scanner=CONE, memory=room_for(38), **QUICK)
    assert sum("residual" in str(one.message) for one in caught) == 1


def test_slices_outside_the_beam_are_named_and_zero():
    rows = range(24, 40)
    result = ihqsp.reconstruct(projections_of(ROD)[rows], scanner=with_rows(CONE, rows), **QUICK)
    said = "\n".join(result.messages)
    assert "does not reach slices 0 to 13 and 34 to 47" in said
    assert "some views miss part of slices 14 to 16 and 31 to 33" in said
    assert "warning" not in said
    assert not result.image[:14].any() and result.image[14:34].any((1, 2)).all()
    with pytest.raises(ihqsp.InputError, match="no ray meets the slices"):
        ihqsp.reconstruct(projections_of(ROD)[rows], scanner=result.scanner, slices=":4", **QUICK)


def test_a_job_that_cannot_fit_is_refused_with_a_figure_that_is_enough(solved, capsys):
    assert infer("scan.npy", "--memory", "120M") == 2
    (needed,) = re.findall(r"needs (\d+) MB .* only 120 MB", capsys.readouterr().err)
    assert (names_in(), solved) == (INPUTS, [])
    assert infer("scan.npy", "--memory", f"{needed}M") == 0
    assert {scanner.image_slices for scanner in solved} == {4}


def test_the_default_is_what_is_free_and_at_most_ten_times_the_data(monkeypatch, solved):
    reconstruct(EGG, method="fbp")
    assert [scanner.image_slices for scanner in solved] == [20, 20, 8]
    monkeypatch.setattr(memory, "free_bytes", lambda _: 125 * memory.MB)
    reconstruct(EGG, method="fbp")
    assert [scanner.image_slices for scanner in solved[3:]] == [12] * 4


def test_a_killed_job_resumes(solved):
    words = "scan.npy", "-o", "a.npy", "--memory", room_for(8)
    assert run_python(KILL_IN_THE_THIRD_SLAB, *arguments(*words)).returncode == -signal.SIGKILL
    lock = lock_path(Path("a.npy")).name
    assert names_in() == [lock, "a.npy.partial", "a.npy.partial.log", *INPUTS]
    assert infer(*words, "--resume") == 0
    assert len(solved) == 4
    np.testing.assert_allclose(np.load("a.npy"), fdk(), atol=2e-6)
    assert names_in() == ["a.npy", *INPUTS]


def stop_after(slices, output="a.npy"):
    with disk_full_after(slices * SLICE_BYTES + 200):
        assert infer("scan.npy", "-o", output, "--memory", room_for(8)) == 2


@pytest.mark.parametrize("room", [12, 100])
def test_a_job_resumes_with_another_memory(room, capsys):
    stop_after(16)
    assert infer("scan.npy", "-o", "a.npy", "--memory", room_for(room), "--resume") == 0
    assert "resuming after 16 of 48" in capsys.readouterr().err
    np.testing.assert_allclose(np.load("a.npy"), fdk(), atol=2e-6)


def test_a_job_that_stopped_after_its_last_slab_is_still_checked(solved, capsys):
    stop_after(48, "a.tif")
    solved.clear()
    assert infer("scan.npy", "-o", "a.tif", "--resume") == 0
    assert not solved and "data residual" in capsys.readouterr().out
    np.testing.assert_allclose(tifffile.imread("a.tif"), fdk(), atol=2e-6)


@pytest.mark.parametrize("method", [{"method": "fbp"}, QUICK], ids=["fbp", "iterative"])
def test_the_residual_and_the_checksum_do_not_depend_on_where_a_job_was_resumed(method):
    def run(**more):
        room = room_for(31 if method is QUICK else 16)
        return reconstruct(EGG, memory=room, output="a.npy", **method, **more)

    whole = run()
    with disk_full_after(30 * SLICE_BYTES), pytest.raises(ihqsp.InputError, match="cannot write"):
        run()
    resumed = run(resume=True)
    assert any(message.code == "resuming" for message in resumed.messages)
    assert resumed.residual == whole.residual > 0
    assert resumed.record["input"] == whole.record["input"]


@pytest.mark.parametrize("source", ["file", "array"])
def test_frames_that_change_during_a_job_are_not_spliced(source, spy):
    array = projections_of(EGG).copy()

    def overwrite(*_):
        array[...] *= 1.01
        np.save("scan.npy", array)

    spy(Spool, "append", overwrite)
    options = {"method": "fbp", "memory": room_for(8), "output": "a.npy"}
    with pytest.raises(ihqsp.InputError, match="changed while the job was reading"):
        ihqsp.reconstruct("scan.npy" if source == "file" else array, scanner=CONE, **options)
    assert names_in() == ["a.npy.partial", "a.npy.partial.log", *INPUTS]


def test_a_job_that_cannot_fit_is_refused_before_a_frame_is_read(spy):
    reads = spy(RawScan, "read", lambda *_: 1)
    assert infer("scan.npy", "--memory", "120M") == 2 and not reads
    assert infer("scan.npy") == 0 and reads


def test_inspect_gives_memory_that_is_enough(solved, capsys):
    assert run("ihqsp inspect scan.npy --scanner scanner.json --method fbp") == 0
    pattern = r"with fbp: up to (\d+) MB whole, or (\d+) MB in the thinnest slabs"
    whole, least = re.search(pattern, capsys.readouterr().out).groups()
    assert infer("scan.npy", "--memory", f"{whole}M") == 0 and len(solved) == 1
    assert infer("scan.npy", "--memory", f"{least}M") == 0 and len(solved) == 13


def test_inspect_counts_the_weights_of_missing_rays(capsys):
    def megabytes():
        assert run("ihqsp inspect scan.npy --scanner scanner.json") == 0
        return int(re.search(r"up to (\d+) MB", capsys.readouterr().out)[1])

    complete, scan = megabytes(), np.load("scan.npy")
    scan[:, 3:9, 12:24] = np.nan
    np.save("scan.npy", scan)
    assert megabytes() - complete == pytest.approx(
        memory.WEIGHING.projections * scan.nbytes / 1e6, abs=1
    )


def test_a_callback_is_told_of_each_step_and_can_stop_the_job(capsys):
    told = []
    options = {"method": "fbp", "memory": room_for(12), "uncertainty": True}
    reconstruct(EGG, progress=lambda *given: told.append(given), **options)
    for step in ("read", "reconstruct", "uncertainty"):
        shares = [share for name, share in told if name == step]
        assert shares == sorted(shares) and shares[0] >= 0 and shares[-1] == 1
    assert len({share for name, share in told if name == "reconstruct"}) > 4
    with pytest.raises(ZeroDivisionError):
        reconstruct(EGG, progress=lambda step, share: 1 / (share < 0.5), **options)
    with pytest.raises(ihqsp.InputError, match="progress must be a function"):
        reconstruct(EGG, progress=True)


def test_a_volume_that_is_solved_whole_reports_its_progress(monkeypatch):
    monkeypatch.setattr("ihqsp.engine.progress.REPORT_EVERY_S", 0)
    told = []
    reconstruct(EGG, memory="8G", output="a.nii", progress=lambda *one: told.append(one), **QUICK)
    for step in ("reconstruct", "write"):
        shares = [share for name, share in told if name == step]
        assert shares == sorted(shares) and len({one for one in shares if 0 < one < 1}) > 4


def test_other_data_do_not_resume():
    def run(projections):
        options = {"method": "fbp", "memory": room_for(8), "output": "a.npy", "resume": True}
        ihqsp.reconstruct(projections, scanner=CONE, **options)

    with disk_full_after(20 * SLICE_BYTES), pytest.raises(ihqsp.InputError, match="cannot write"):
        run(projections_of(EGG))
    with pytest.raises(ihqsp.InputError, match="other input data"):
        run(projections_of(EGG) * 1.01)


def test_several_inputs_give_several_volumes():
    np.save("twice.npy", 2 * projections_of(EGG))
    assert infer("scan.npy", "twice.npy", "-o", "out/") == 0
    assert names_in("out") == ["scan_image.npy", "twice_image.npy"]
    np.testing.assert_allclose(np.load("out/twice_image.npy"), 2 * fdk(), atol=4e-6)


@pytest.mark.parametrize(("slices", "first_mm", "step_mm"), [("2:9:3", -9, 6), ("3::-1", -7, -2)])
def test_every_format_has_the_true_size_and_place(slices, first_mm, step_mm):
    scanner = CONE.replace(slice_mm=2, image_slices=20, center_offset_slices=-3)
    result = reconstruct(EGG, scanner, method="fbp", slices=slices, water=0.02)
    heights_mm = first_mm + step_mm * np.arange(len(result.image))
    np.testing.assert_allclose(result.slice_heights_mm, heights_mm)
    affine = nibabel.load(result.save("a.nii")).affine
    np.testing.assert_allclose(
        [np.diag(affine)[:3], affine[:3, 3]], [[-1, 1, -step_mm], [15.5, -15.5, -first_mm]]
    )
    series = [pydicom.dcmread(path) for path in sorted(result.save("a.dcm").iterdir())]
    np.testing.assert_allclose([one.ImagePositionPatient[2] for one in series], -heights_mm)
    assert {one.SliceThickness for one in series} == {2}
    with h5py.File(result.save("a.h5")) as file:
        stored = file["image"].attrs
        assert (stored["first_slice_mm"], stored["slice_step_mm"]) == (first_mm, step_mm)
    with tifffile.TiffFile(result.save("a.tif")) as file:
        stored = file.imagej_metadata
        assert (stored["spacing"], stored["zorigin"]) == (abs(step_mm) * 1000, -first_mm / step_mm)
    with pytest.warns(UserWarning, match="set slice_mm"):
        result.save("b.nii", slice_spacing=1)


def test_the_uncertainty_of_slabs_is_the_jackknife_of_the_whole():
    from scipy.ndimage import gaussian_filter

    volumes = []
    for group in range(4):
        is_kept = np.arange(CONE.views) % 4 != group
        scanner = CONE.replace(angles_deg=CONE.view_angles_deg[is_kept])
        volumes.append(ihqsp.Projector(scanner).fbp(projections_of(EGG)[:, is_kept]))
    expected = np.sqrt(gaussian_filter(3 * np.var(volumes, axis=0), 1, axes=(1, 2)))
    assert infer("scan.npy", "--memory", room_for(12), "--uncertainty", "spread.npy") == 0
    np.testing.assert_allclose(np.load("spread.npy"), expected, atol=5e-6)


@pytest.mark.filterwarnings("ignore:the data residual")
def test_the_strength_follows_noise_that_the_estimate_misses(solved):
    smooth = np.random.default_rng(1).normal(0, 0.04, (64, 24, 10)).repeat(4, axis=2)
    noisy = projections_of(EGG) + smooth
    options = QUICK | {"strength": "auto", "slices": "20:28", "no_repair": True}
    assert ihqsp.reconstruct(noisy, scanner=CONE, **options).strength > 1.5
    assert max(scanner.image_slices for scanner in solved[:-1]) < solved[-1].image_slices


def test_the_report_cuts_the_volume_three_ways_in_true_proportion(spy):
    panels = spy(report, "panel", lambda title, values, window, aspect=None: (values, aspect))
    scanner = CONE.replace(slice_mm=2, image_slices=24)
    options = {"memory": room_for(24), "output": "a.npy", "report": "a.png", "profile": "a.json"}
    result = reconstruct(EGG, scanner, **QUICK, **options)
    fdk = ihqsp.Projector(scanner).fbp(projections_of(EGG))
    (axial, _), (coronal, aspect), (sagittal, _) = panels[:3]
    (number,) = np.flatnonzero((result.image == axial).all((1, 2)))
    (row,) = np.flatnonzero((result.image[::-1] == coronal[:, None]).all((0, 2)))
    (column,) = np.flatnonzero((result.image[::-1] == sagittal[..., None]).all((0, 1)))
    assert aspect == 2 and np.abs([number - 12, row - 16, column - 16]).max() <= 2
    np.testing.assert_allclose(panels[4][0], fdk[::-1, row], atol=2e-6)
    assert Image.open("a.png").height > 1500 and Path("a.json").exists()
    assert {"plan", "check", "report"} <= set(result.profile.steps)


def test_the_stopping_rule_leaves_out_slices_that_some_views_miss():
    # Eight rows reach 8 mm from the orbit's plane on the axis, and 6.9 mm at the image's rim.
    assert _slices_to_judge(with_rows(CONE, range(24, 40))) == slice(17, 31)
    assert _slices_to_judge(CONE) == slice(0, 48)
