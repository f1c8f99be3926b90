"""What the server is given to show, with no server."""

import shlex
import socket
import time
from pathlib import Path

import numpy as np
import pytest

import ihqsp
from ihqsp import InputError
from ihqsp.runtime.options import Options
from ihqsp.runtime.registry import WRITERS
from ihqsp.runtime.viewer import images
from ihqsp.runtime.viewer.images import Images
from ihqsp.runtime.viewer.pages import ImagePage
from ihqsp.runtime.viewer.tuning import TuningPage
from ihqsp.runtime.write.record import read_record
from tests.commands import run
from tests.runtime.small_cone import CONE, EGG, projections_of
from tests.small_scan import SCANNER, tilted_stack

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def page_of(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pages = []

    def open_page(data, scanner=CONE, **options):
        np.save("a scan.npy", data)
        scanner.save("given.toml")
        options = Options(**{"scanner": "given.toml", "method": "net-fast", "threads": 1} | options)
        pages.append(TuningPage(Path("a scan.npy"), options, Path()))
        return pages[-1]

    yield open_page
    for page in pages:
        page.close()


def settled(page):
    deadline = time.monotonic() + 120
    while (state := page.state())["busy"] or (state["job"] or {}).get("is_running"):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return state


def advice_of(state):
    return [one for message in state["messages"] for one in message["advice"]]


def test_the_cuts_the_job_and_its_command_give_one_image(page_of):
    page = page_of(projections_of(EGG))
    page.act("set", {"strength": "2", "detail": 1.5, "every": "2", "region": "2:30,4:20"})
    page.act("run", {})
    state, job = settled(page), np.load("a scan_image.npy")
    shown = page.cut("result", 1, 9) + 1.5 * page.cut("detail", 1, 9)
    np.testing.assert_allclose(shown[::-1, 2:30], job[:, 5], atol=2e-4)
    np.testing.assert_array_equal(page.cut("projections", 1, 3)[::-1], projections_of(EGG)[:, 6])
    assert run(state["command"]) == 0 and shlex.split(state["command"])[1] == "a scan.npy"
    np.testing.assert_array_equal(np.load("a scan_2_image.npy"), job)


def test_the_command_has_the_strength_that_the_page_found(page_of):
    page = page_of(tilted_stack()[:3], SCANNER, strength="auto", center="auto", detail=0)
    state = settled(page)
    assert "--strength auto" not in state["command"] and run(state["command"]) == 0
    np.testing.assert_allclose(np.load("a scan_image.npy")[0], page.cut("result", 0, 0), atol=1e-6)
    page.act("look", {"slice": 0})
    assert "volume" not in state["residual"] and "volume" in page.state()["residual"]


def test_a_typed_axis_stays_in_its_place_when_the_bin_changes(page_of):
    page = page_of(projections_of(EGG), method="fbp", center=19.5)
    page.act("set", {"bin": "2"})
    assert settled(page)["settings"]["center"] == 9.5
    page.act("set", {"center": "500"})
    assert "off the detector's cells" in settled(page)["messages"][0]["text"]
    page.act("reset", {})
    assert settled(page)["grid"]["axis_cell"] == 19.5


def test_a_refused_uncertainty_stops_nothing_else(page_of):
    page = page_of(projections_of(EGG), every=4)
    page.act("look", {"slice": 3, "uncertainty": True})
    deadline = time.monotonic() + 120
    while "the uncertainty" not in str(page.state()["messages"]):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    page.act("look", {"slice": 30})
    assert "the uncertainty" not in str(settled(page)["messages"])
    assert np.isfinite(page.cut("result", 1, 9)).all()


@pytest.mark.parametrize(
    ("true", "spoil", "options"),
    [
        ({"center_offset_cells": 2}, lambda f: f, {}),
        ({"center_offset_cells": 2}, lambda f: f, {"center": 17}),
        ({"arc_deg": -360}, lambda f: f, {}),
        ({}, lambda f: f, {"reverse": True}),
        ({"arc_deg": 240}, lambda f: f, {}),
        ({}, lambda f: 5e4 * np.exp(-f), {}),
    ],
)
def test_a_button_ends_its_warning_and_the_saved_scanner_keeps_that(page_of, true, spoil, options):
    data = spoil(projections_of(EGG, CONE.replace(**true)))
    page = page_of(data, method="fbp", **options)
    page.act("set", advice_of(settled(page))[0]["changes"])
    assert not any(message["is_warning"] for message in settled(page)["messages"])
    before = page.cut("fbp", 0, 24)
    page.act("save", {"name": "saved.toml"})
    state = settled(page)
    assert "--scanner saved.toml" in state["command"] and run(state["command"]) == 0
    np.testing.assert_allclose(np.load("a scan_image.npy")[24], before, atol=1e-5)


def test_a_slice_of_a_large_stack_has_the_geometry_of_the_whole(page_of, monkeypatch):
    monkeypatch.setattr(images, "MOST_VOXELS", 5 * 48**2)
    page = page_of(stack := tilted_stack(), SCANNER, center="auto")
    page.act("look", {"slice": 4, "uncertainty": True})
    deadline = time.monotonic() + 120
    while page.cut("uncertainty", 0, 4) is None:
        assert time.monotonic() < deadline
        time.sleep(0.01)
    options = {"scanner": SCANNER, "center": "auto", "method": "net-fast", "detail": 0}
    expected = ihqsp.reconstruct(stack, **options).image[4]
    np.testing.assert_array_equal(page.cut("result", 0, 4), expected)
    settled(page)
    assert page.cut("result", 0, 5) is None and np.isfinite(page.cut("fbp", 1, 20)).all()


def test_a_new_axis_shows_before_the_scan_is_tested_again(page_of, monkeypatch):
    def open_scan(*arguments):
        drafts.append(page.cut("fbp", 0, 24))
        return ihqsp.Scan(*arguments)

    page, drafts = page_of(projections_of(EGG), method="fbp"), []
    settled(page)
    monkeypatch.setattr(images, "Scan", open_scan)
    page.act("set", {"center": "20.5", "reverse": True})
    settled(page)
    np.testing.assert_allclose(drafts[0], page.cut("fbp", 0, 24), atol=1e-6)


def test_stale_work_is_cancelled(page_of, monkeypatch):
    finished, real = [], Images._solve

    def solve(own, name, number, clock, *rest):
        if name == "result" and own.options.strength == 1:
            page.act("set", {"strength": 3})
        real(own, name, number, clock, *rest)
        finished.append((name, own.options.strength))

    monkeypatch.setattr(Images, "_solve", solve)
    page = page_of(projections_of(EGG))
    settled(page)
    assert ("result", 3) in finished and ("result", 1) not in finished
    assert [name for name, _ in finished].count("fbp") == 2  # the slice and the volume, once


def test_the_page_names_no_file_and_replaces_none(page_of):
    page = page_of(projections_of(EGG), method="fbp")
    Path("mine.toml").write_text("kept")
    for action, given in (
        ("set", {"flat": "given.toml"}),
        ("set", {"model": "given.toml"}),
        ("set", {"scanner": "given.toml"}),
        ("set", {"output": "../a.npy"}),
        ("set", {"strength": "much"}),
        ("save", {"name": "/a.toml"}),
        ("save", {"name": "mine.toml"}),
        ("save", {"name": "given.toml"}),
    ):
        with pytest.raises(InputError):
            page.act(action, given)
    page.act("set", {"output": "a scan.npy"})
    with pytest.raises(InputError, match="replaces no file"):
        page.act("run", {})
    assert Path("mine.toml").read_text() == "kept"
    page.act("save", {"name": "new.toml"})
    with pytest.raises(InputError, match="replaces no file"):
        page.act("save", {"name": "new.toml"})


def test_a_port_that_is_taken_is_named(tmp_path, capsys):
    ihqsp.reconstruct(projections_of(EGG), scanner=CONE, method="fbp", output=tmp_path / "a.npy")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert run(f"ihqsp view {tmp_path}/a.npy --no-browser --port {port}") == 2
    assert f"port {port}" in capsys.readouterr().err


@pytest.mark.parametrize("slices", ["10:30:2", "29:9:-2", "20"])
@pytest.mark.parametrize("name", WRITERS.names)
def test_every_output_opens_as_it_was_made(tmp_path, name, slices):
    options = {"scanner": CONE, "method": "fbp", "slices": slices, "region": "1:30,5:25"}
    result = ihqsp.reconstruct(projections_of(EGG), threads=1, **options)
    extra = {"png": {"window": (-0.02, 0.05)}, "tiff": {"bits": 16}}.get(name, {})
    path = tmp_path / f"a{WRITERS[name].FORMAT.suffixes[0]}"
    page = ImagePage(result.save(path, format=name, **extra), read_record(path))
    found = np.array([page.cut("result", 0, index) for index in range(len(result.slices))])
    found = found * 0.07 / 255 - 0.02 if name == "png" else found
    np.testing.assert_allclose(found, result.slices, atol=2e-4 if name == "png" else 2e-6)
    assert '"method": "fbp"' in page.state()["record"]
    page.close()
