import io
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import ihqsp
from ihqsp.engine.geometry.extent import with_views
from ihqsp.runtime.live.arrivals import Arrival
from ihqsp.runtime.live.sources import sources_in
from ihqsp.runtime.options import Options
from tests.commands import run
from tests.runtime.small_cone import CONE, EGG, projections_of

FRAMES = np.rint(5e4 * np.exp(-projections_of(EGG))).astype(np.uint16).swapaxes(0, 1)
WATCH = "ihqsp watch in -o out --scanner cone.toml --method fbp"


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    CONE.save("cone.toml")


def write_scan(folder, views=range(24), stem="proj", first=0):
    Path(folder).mkdir(exist_ok=True)
    tifffile.imwrite(f"{folder}/flat_0.tif", np.full(FRAMES.shape[1:], 5e4, np.uint16))
    for view in views:
        tifffile.imwrite(f"{folder}/{stem}_{view + first:04}.tif", FRAMES[view])


def expected(views=range(24)):
    options = {"scanner": with_views(CONE, views), "flat": 5e4, "layout": "views,slices,cells"}
    return ihqsp.reconstruct(FRAMES[list(views)], method="fbp", **options).image


def test_a_bad_scan_stops_no_other_and_a_restart_repeats_nothing(capsys):
    write_scan("in/a")
    write_scan("in/b", range(5))
    write_scan("in/c", lost := [*range(7), *range(8, 24)], first=1)
    Path("in/d.h5").write_text("not a scan")
    np.save("in/e.npy", projections_of(EGG))
    assert run(f"{WATCH} --once") == 2
    said = capsys.readouterr().err
    assert "b: error: only 5 of" in said and "d: error:" in said and "first is view 7" in said
    np.testing.assert_allclose(np.load("out/a_image.npy"), expected(), atol=1e-6)
    np.testing.assert_allclose(np.load("out/c_image.npy"), expected(lost), atol=1e-6)
    Path("out/e_image.npy").unlink()  # the user has moved it
    assert run(f"{WATCH} --once") == 0
    assert capsys.readouterr() == ("", "")
    write_scan("in/b", range(5, 24))
    assert run(f"{WATCH} --once") == 0
    assert capsys.readouterr().out.count("wrote") == 1
    np.testing.assert_allclose(np.load("out/b_image.npy"), expected(), atol=1e-6)


def test_series_in_the_folder_itself_are_scans():
    write_scan("in", stem="scan1")
    write_scan("in", stem="scan2")
    write_scan("in", stem="dark_chocolate")
    assert run(f"{WATCH} --once") == 0
    for name in ("scan1", "scan2", "dark_chocolate"):
        np.testing.assert_allclose(np.load(f"out/{name}_image.npy"), expected(), atol=1e-6)


def test_a_name_that_is_used_again_loses_no_image_and_mixes_no_scans(capsys):
    write_scan("in/a")
    assert run(f"{WATCH} --once") == 0
    write_scan("in/a", range(8))
    assert run(f"{WATCH} --once") == 2 and "only 8 of" in capsys.readouterr().err
    write_scan("in/a", range(8, 24))
    assert run(f"{WATCH} --once") == 0
    Path("in/a/proj_0003.tif").unlink()  # the scanner cleans up
    assert run(f"{WATCH} --once") == 0
    assert sorted(path.name for path in Path("out").glob("*.npy")) == [
        "a_2_image.npy",
        "a_image.npy",
    ]


def test_frames_that_are_completed_late_give_a_second_image():
    write_scan("in/a")
    Path("in/a/proj_0005.tif").write_bytes(b"II*\0")
    tifffile.imwrite("in/a/proj_0009.tif", 0 * FRAMES[9])
    assert run(f"{WATCH} --once") == 0
    for late in (5, 9):
        tifffile.imwrite(f"in/a/proj_{late:04}.tif", FRAMES[late])
        assert run(f"{WATCH} --once") == 0
    first = expected([view for view in range(24) if view not in (5, 9)])
    np.testing.assert_allclose(np.load("out/a_image.npy"), first, atol=1e-6)
    np.testing.assert_allclose(np.load("out/a_3_image.npy"), expected(), atol=1e-6)


def test_the_habits_of_scanners(capsys):
    Path("in/today").mkdir()
    write_scan("in/today/closing", kept := [*range(5), *range(6, 24)])
    tifffile.imwrite("in/today/closing/proj_0024.tif", FRAMES[0])
    write_scan("in/today/cut", first=700)
    Path("in/today/cut/proj_0705.tif").write_bytes(b"II*\0")
    write_scan("in/white_1")
    write_scan("in/late", range(1, 24))
    for first in (0, 24):
        write_scan("in", stem="run", first=first)
    assert run(f"{WATCH} --once") == 0
    said = capsys.readouterr().err
    assert said.count("may be turned") == said.count("late: warning: the files' numbers") == 1
    for name in ("today_closing", "today_cut"):
        np.testing.assert_allclose(np.load(f"out/{name}_image.npy"), expected(kept), atol=1e-6)
    for name in ("white_1", "run", "run_2"):
        np.testing.assert_allclose(np.load(f"out/{name}_image.npy"), expected(), atol=1e-6)


def test_a_frame_of_another_size_spoils_no_preview():
    write_scan("in/a")
    tifffile.imwrite("in/a/proj_0007.tif", FRAMES[7, 4:])
    arrival = Arrival(Options(scanner="cone.toml"))
    for _ in range(2):
        arrival.see(*sources_in(Path("in"), [], 24))
    assert arrival.read_frames() and np.abs(arrival.preview.volume() - expected()).mean() < 0.002


def test_a_half_written_frame_is_waited_for():
    now_s = [0.0]
    arrival = Arrival(Options(scanner="cone.toml"), lambda: now_s[0])

    def is_over_after(seconds):
        for step_s in (0, seconds):
            now_s[0] += step_s
            arrival.see(*sources_in(Path("in"), [], 24))
            arrival.read_frames()
        return arrival.is_over(10)

    write_scan("in/a", range(23))
    tifffile.imwrite(last := io.BytesIO(), FRAMES[23])
    for length in (0, 6, 300, len(last.getvalue()) - 1):
        Path("in/a/proj_0023.tif").write_bytes(last.getvalue()[:length])
        assert not is_over_after(5) and arrival.frames_read == 23
    Path("in/a/proj_0023.tif").write_bytes(last.getvalue())
    assert is_over_after(1.5) and arrival.frames_read == 24


def test_it_follows_a_scanner_until_it_is_stopped():
    def wait_for(holds):
        deadline = time.monotonic() + 60
        while not (Path("out/ihqsp-watch.json").exists() and holds(journal())):
            assert time.monotonic() < deadline and process.poll() is None
            time.sleep(0.05)

    def journal():
        return json.loads(Path("out/ihqsp-watch.json").read_text())

    words = [Path(sys.executable).with_name("ihqsp"), *WATCH.split()[1:], "--idle", "100"]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as process:
        try:
            for name in ("a", "b"):
                write_scan(f"in/{name}", range(10))
                so_far = {"name": name, "frames": 10, "expected": 24}
                wait_for(lambda stored, so_far=so_far: stored["arriving"] == so_far)
                assert Image.open("out/preview.png").width > 1500
                assert not Path(f"out/{name}_image.npy").exists()
                write_scan(f"in/{name}", range(10, 24))
                wait_for(lambda stored, name=name: name in stored["scans"])
                np.testing.assert_allclose(np.load(f"out/{name}_image.npy"), expected(), atol=1e-6)
        finally:
            process.send_signal(signal.SIGTERM)
        assert "Traceback" not in process.communicate(timeout=60)[1]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("ihqsp watch nowhere --once", "no such folder"),
        ("ihqsp watch in -o in --once", "of its own"),
        ("ihqsp watch in --scanner none.toml --once", "none.toml"),
    ],
)
def test_mistakes_stop_it_before_it_starts(capsys, line, words):
    assert run(line) == 2 and words in capsys.readouterr().err
