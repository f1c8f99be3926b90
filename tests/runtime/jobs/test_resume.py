import os
import re
import shutil
import signal
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import tifffile

import ihqsp
from ihqsp.engine.atomic import lock_path
from ihqsp.runtime import progress
from ihqsp.runtime.jobs import memory, workers
from ihqsp.runtime.jobs.spool import Spool
from ihqsp.runtime.write.targets import claim
from tests.small_scan import (
    INPUTS,
    arguments,
    disc_stack,
    disc_value,
    disk_full_after,
    infer,
    names_in,
    run_python,
    tilted_stack,
)

pytestmark = pytest.mark.usefixtures("scan_folder")

SLICE_BYTES = 4 * 48 * 48
SIGNAL_AFTER_TWO_CHUNKS = """
import os, signal
from ihqsp.runtime.commands.infer import main
from ihqsp.runtime.jobs.spool import Spool
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts ignoring it
append = Spool.append
def append_or_stop(spool, *chunk):
    if spool.slices_done == 16:
        os.kill(os.getpid(), {})
    append(spool, *chunk)
Spool.append = append_or_stop
sys.exit(main())
"""


@pytest.fixture
def reconstructed(spy):
    """The size of each chunk that was reconstructed."""
    return spy(workers, "reconstruct_usable", lambda _, block: len(block.projections))


def fill_the_disk(*words):
    with disk_full_after(int(18.5 * SLICE_BYTES)):
        assert infer("stack.npy", "-o", "a.npy", *words) == 2


def assert_resume_gives_the_uninterrupted_result():
    assert infer("stack.npy", "-o", "a.npy", "--resume") == 0
    assert names_in() == ["a.npy", *INPUTS]
    assert infer("stack.npy", "-o", "whole.npy") == 0
    assert np.load("a.npy").tobytes() == np.load("whole.npy").tobytes()


@pytest.mark.parametrize("name", ["stack.npy", "stack.h5", "stack.tif"])
def test_a_stack_streams_in_order_with_progress(name, reconstructed, capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_S", 0)
    monkeypatch.setattr(progress, "LOG_EVERY_S", 0)
    tifffile.imwrite("stack.tif", disc_stack(27))
    with h5py.File("stack.h5", "w") as file:
        file["sinograms"] = disc_stack(27)
    assert infer(name) == 0
    values = disc_value(np.load("stack_image.npy"))
    np.testing.assert_allclose(values, 0.01 * np.arange(1, 28), rtol=0.02)
    assert reconstructed == [8, 8, 8, 3]
    assert re.search(r"^reconstruct: 59%, \d\d:\d\d left$", capsys.readouterr().err, re.MULTILINE)


def test_an_unusable_slice_is_named_by_its_number_in_the_file(capsys):
    stack = disc_stack(27)
    stack[12] = np.nan
    np.save("stack.npy", stack)
    assert infer("stack.npy", "--slices", "2:") == 0
    expected = np.where(np.arange(2, 27) == 12, np.nan, 0.01 * np.arange(3, 28))
    np.testing.assert_allclose(disc_value(np.load("stack_image.npy")), expected, rtol=0.02)
    assert "slice 12 is unusable" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("stop", "status"), [(signal.SIGINT, 1), (signal.SIGTERM, 1), (signal.SIGKILL, -9)]
)
def test_a_stopped_job_looks_unfinished_and_resumes(stop, status, reconstructed):
    code = SIGNAL_AFTER_TWO_CHUNKS.format(int(stop))
    result = run_python(code, *arguments("stack.npy", "-o", "a.npy"))
    assert result.returncode == status and "Traceback" not in result.stderr
    lock = [lock_path(Path("a.npy")).name] * (stop == signal.SIGKILL)
    assert names_in() == [*lock, "a.npy.partial", "a.npy.partial.log", *INPUTS]
    with pytest.raises(ValueError, match="magic"):
        np.lib.format.open_memmap("a.npy.partial", "r")
    assert_resume_gives_the_uninterrupted_result()
    assert reconstructed[:3] == [1, 8, 3]  # one slice again for its residual, then the rest


def test_a_stack_with_a_tilted_axis_resumes(capsys):
    np.save("stack.npy", tilted_stack())
    fill_the_disk("--center", "auto")
    assert infer("stack.npy", "-o", "a.npy", "--center", "auto", "--resume") == 0
    assert "resuming after 16" in capsys.readouterr().err
    images = np.load("a.npy")
    assert np.std(images - images[13], axis=(1, 2)).max() < 0.1 * images.std()


def test_a_full_disk_is_survived(capsys):
    fill_the_disk()
    assert "16 of 27 slices are kept" in capsys.readouterr().err
    assert not Path("a.npy").exists()
    assert_resume_gives_the_uninterrupted_result()


@pytest.mark.filterwarnings("ignore:(overflow|invalid value) encountered:RuntimeWarning")
@pytest.mark.parametrize("fault", [np.nan, 3e38])  # the latter is finite, but its image is not
def test_a_resumed_job_still_names_the_slices_left_blank_before_the_stop(fault, capsys):
    stack = disc_stack(27)
    stack[1, :, ::2], stack[1, :, 1::2] = fault, -fault
    np.save("stack.npy", stack)
    fill_the_disk()
    capsys.readouterr()
    assert_resume_gives_the_uninterrupted_result()
    assert capsys.readouterr().err.count("slice 1 is unusable") == 2  # resumed, and whole


def test_a_disk_that_fills_in_the_last_conversion_loses_no_slice(reconstructed):
    with disk_full_after(27 * SLICE_BYTES + 200):
        assert infer("stack.npy", "-o", "a.tif") == 2
    assert not Path("a.tif").exists()
    reconstructed.clear()
    assert infer("stack.npy", "-o", "a.tif", "--resume") == 0
    assert set(reconstructed) == {1}
    assert disc_value(tifffile.imread("a.tif"))[-1] == pytest.approx(0.27, rel=0.02)


def test_a_disk_that_is_too_small_is_refused_before_the_work(monkeypatch, reconstructed):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=10**5))
    assert infer("stack.npy") == 2
    assert (names_in(), reconstructed) == (INPUTS, [])


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("a.npy.partial", lambda data: data[: 10 * SLICE_BYTES]),
        ("a.npy.partial", lambda data: data[:5000] + bytes(100) + data[5100:]),
        ("a.npy.partial.log", lambda data: data[:-1]),
        ("a.npy.partial.log", lambda data: data[:-20]),
    ],
)
def test_damaged_chunks_are_done_again(name, damage):
    fill_the_disk()
    Path(name).write_bytes(damage(Path(name).read_bytes()))
    assert_resume_gives_the_uninterrupted_result()


def change_slice(index, keep_date):
    before = Path("stack.npy").stat()
    stack = np.load("stack.npy")
    stack[index] *= 2
    np.save("stack.npy", stack)
    os.utime("stack.npy", ns=(0, before.st_mtime_ns + (0 if keep_date else 10**9)))


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


@pytest.mark.parametrize(
    ("change", "flags", "cause"),
    [
        (None, ["--method", "hqs-cg"], "--method"),
        (None, ["--every", "2"], "--every"),
        (None, ["--slices", "1:"], "--slices"),
        (lambda: edit("scanner.json", "0.5", "0.6"), [], "scanner geometry"),
        (lambda: change_slice(26, keep_date=False), [], "input files"),
        (lambda: change_slice(9, keep_date=True), [], "data have changed"),
        (lambda: edit("a.npy.partial.log", 'version": 2', 'version": 3'), [], "newer"),
        (lambda: edit("a.npy.partial.log", "{", "["), [], "damaged"),
    ],
)
def test_resuming_something_else_is_refused_and_loses_nothing(change, flags, cause, capsys):
    fill_the_disk()
    finished = Path("a.npy.partial").read_bytes()[: 16 * SLICE_BYTES]
    if change:
        change()
    capsys.readouterr()
    assert infer("stack.npy", "-o", "a.npy", "--resume", *flags) == 2
    assert cause in capsys.readouterr().err
    assert Path("a.npy.partial").read_bytes().startswith(finished)
    assert not Path("a.npy").exists()


def test_without_resume_the_job_starts_again(reconstructed):
    fill_the_disk("--every", 2)
    reconstructed.clear()
    assert infer("stack.npy", "-o", "a.npy") == 0
    assert sum(reconstructed) == 27
    assert names_in() == ["a.npy", *INPUTS]


@pytest.mark.parametrize("scan", ["slice.npy", "stack.npy"])
def test_two_runs_cannot_write_one_output(scan, reconstructed, capsys):
    with claim(Path("a.npy")):
        assert infer(scan, "-o", "a.npy") == 2
        assert infer(scan, "--uncertainty", "a.npy") == 2
    assert capsys.readouterr().err.count("another run") == 2 and not reconstructed


@pytest.mark.parametrize("keep_date", [False, True])
def test_input_that_changes_stops_the_job_and_keeps_what_is_done(keep_date, spy, capsys):
    def overwrite(spool, *_):
        if spool.slices_done == 8:
            change_slice(20, keep_date)

    spy(Spool, "append", overwrite)
    assert infer("stack.npy", "-o", "a.npy") == 2
    said = capsys.readouterr().err
    assert "stack.npy changed while" in said and "16 of 27 slices are kept" in said
    assert names_in() == ["a.npy.partial", "a.npy.partial.log", *INPUTS]


@pytest.mark.parametrize("mmap_mode", [None, "r+"])
def test_an_array_that_changes_is_not_spliced(mmap_mode):
    stack = np.load("stack.npy", mmap_mode=mmap_mode)

    def overwrite(step, share):
        if step == "reconstruct" and share > 0.5:
            stack[...] = 2 * disc_stack(27)

    with pytest.raises(ihqsp.InputError, match="changed while"):
        ihqsp.reconstruct(stack, scanner="scanner.json", method="fbp", progress=overwrite)


def test_a_scanner_file_may_be_touched_during_a_job(spy):
    spy(Spool, "append", lambda *_: edit("scanner.json", "}", " }"))
    assert infer("stack.npy", "-o", "a.npy") == 0


def test_a_stack_that_cannot_fit_is_refused(monkeypatch, reconstructed, capsys):
    monkeypatch.setattr(memory, "free_bytes", lambda _: 100 * memory.MB)
    assert infer("slice.npy", "--method", "net-fast") == 0
    assert infer("slice.npy", "--method", "net-fast", "--image-size", 4000) == 2
    assert "this scan needs" in capsys.readouterr().err and reconstructed == [1]


def test_a_scans_folder_may_gain_the_output_and_other_files(capsys):
    Path("scan").mkdir()
    for view, frame in enumerate(disc_stack(27).transpose(1, 0, 2)):
        tifffile.imwrite(f"scan/frame_{view:03}.tif", frame)
    words = "scan", "-o", "scan/a.npy", "--line-integrals"
    with disk_full_after(int(18.5 * SLICE_BYTES)):
        assert infer(*words) == 2
    Path("scan/Thumbs.db").write_bytes(b"stray")
    assert infer(*words, "--resume") == 0
    assert "resuming after 16" in capsys.readouterr().err


@pytest.mark.parametrize(("flags", "verb"), [([], "kept"), (["--water", 0.02], "wrote")])
def test_resuming_many_files_skips_those_finished_alike(flags, verb, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Spool, "append", interrupt)
        assert infer("slice.npy", "stack.npy", "-o", "out/") == 1
    capsys.readouterr()
    assert infer("slice.npy", "stack.npy", "-o", "out/", "--resume", *flags) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == [verb, "wrote"]
    assert names_in("out") == ["slice_image.npy", "stack_image.npy"]


def test_files_finished_before_the_disk_filled_are_not_done_again(capsys):
    with disk_full_after(10 * SLICE_BYTES):
        assert infer("slice.npy", "stack.npy", "-o", "out/") == 2
    assert infer("slice.npy", "stack.npy", "-o", "out/", "--resume") == 0
    assert "kept out/slice_image.npy" in capsys.readouterr().out
