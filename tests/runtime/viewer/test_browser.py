"""The whole command, with its page in Chromium."""

import http.client
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import ihqsp
from tests.commands import run
from tests.runtime.live.test_watch import WATCH, write_scan
from tests.runtime.small_cone import CONE, EGG, projections_of

NAME = "<img src=x onerror=alert(1)>.npy"
PIXELS = "canvas => canvas.toDataURL()"
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        (pytest.fail if os.getenv("IHQSP_REQUIRE_CHROMIUM") else pytest.skip)("needs chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture(autouse=True)
def _scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save(NAME, projections_of(EGG, CONE.replace(center_offset_cells=2)))
    CONE.save("cone.toml")


@contextmanager
def served(*words):
    line = [Path(sys.executable).with_name("ihqsp"), "view", "--no-browser", *words]
    with subprocess.Popen(
        line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.terminate()
        assert "Traceback" not in process.communicate(timeout=60)[1] and process.returncode == 0


@contextmanager
def shown(browser, *words):
    with (
        served(*words) as address,
        browser.new_page(viewport={"width": 1366, "height": 700}) as page,
    ):
        problems, asked = [], []
        page.on("pageerror", lambda error: problems.append(error))
        page.on("dialog", lambda dialog: problems.append(dialog))
        page.on("request", lambda request: asked.append(request.url))
        page.goto(address)
        yield page
        assert not problems and all(url.startswith(address) for url in asked)


def value_in_the_middle(page):
    page.locator("#after canvas").first.hover(position={"x": 5, "y": 5})
    page.locator("#after canvas").first.hover()
    return float(page.text_content("#value").split(": ")[1].split()[0])


def test_a_scan_is_tuned_by_its_advice_and_run(browser):
    with shown(browser, NAME, "--scanner", "cone.toml", "--method", "net-fast") as page:
        expect(page.locator("#name")).to_have_text(NAME)
        page.click("#messages button:text('--center auto')")
        expect(page.locator("#command")).to_contain_text("--center auto")
        expect(page.locator("#status")).to_be_empty()
        expect(page.locator("#messages .warning")).to_have_count(0)
        expect(page.locator("body")).to_have_attribute("data-shows", "result")
        assert value_in_the_middle(page) == pytest.approx(0.02, rel=0.1)

        canvas = page.locator("#after canvas").first
        box = canvas.bounding_box()
        page.keyboard.down("Shift")
        page.mouse.move(box["x"] + 120, box["y"] + 100)
        page.mouse.down()
        page.mouse.move(box["x"] + 300, box["y"] + 200, steps=3)
        page.mouse.up()
        page.keyboard.up("Shift")
        expect(page.locator("#command")).to_contain_text("--region")
        page.select_option("#layer", "uncertainty")
        expect(page.locator("body")).to_have_attribute("data-shows", "uncertainty")
        assert 0 < value_in_the_middle(page) < 0.002
        page.click("#run")
        expect(page.locator("#job")).to_contain_text("wrote")
        slices, rows, columns = np.load(NAME.replace(".npy", "_image.npy")).shape
        assert slices == 48 and 4 < rows < columns < 32

        page.select_option("#layer", "result")
        expect(page.locator("body")).to_have_attribute("data-shows", "result")
        page.route("**/cut/**", lambda route: route.abort())  # these need no server
        for change in (
            lambda: page.fill("#white", "0.03"),
            lambda: page.fill("#detail-slider", "3"),
            lambda: (canvas.hover(), page.mouse.wheel(0, -500)),
        ):
            before = canvas.evaluate(PIXELS)
            change()
            differs = f"was => ({PIXELS})(document.querySelector('#after canvas')) !== was"
            page.wait_for_function(differs, arg=before)
        assert value_in_the_middle(page) == pytest.approx(0.02, rel=0.2)

        page.fill("#strength", "much")
        page.press("#strength", "Enter")
        expect(page.locator("#problem")).to_contain_text("strength must be")


def test_a_finished_volume_opens_with_its_record(browser):
    ihqsp.reconstruct(NAME, scanner=CONE, center="auto", method="fbp", water=0.02, output="a.nii")
    with shown(browser, "a.nii") as page:
        expect(page.locator("body")).to_have_attribute("data-shows", "result")
        expect(page.locator("#record")).to_contain_text(NAME)
        assert abs(value_in_the_middle(page)) < 150 and page.text_content("#value").endswith("HU")


def test_it_follows_a_watched_folder(browser):
    Path("in").mkdir()
    assert run(f"{WATCH} --once") == 0
    with shown(browser, "out") as page:
        expect(page.locator("#arriving")).to_contain_text("Waiting")
        for name in ("a", "<b>"):
            write_scan(f"in/{name}")
            assert run(f"{WATCH} --once") == 0
            expect(page.locator("#caption")).to_have_text(name)
        assert value_in_the_middle(page) == pytest.approx(0.02, rel=0.2)
        page.click("#scans button:text-is('a')")
        expect(page.locator("#record")).to_contain_text('"name": "a"')


def test_only_the_token_opens_it_and_only_on_loopback():
    def status_of(path, method="GET"):
        connection = http.client.HTTPConnection("127.0.0.1", address.port)
        connection.request(method, path, "[" * (method == "POST"))
        return connection.getresponse().status

    with served(NAME, "--scanner", "cone.toml", "--method", "fbp") as printed:
        address = urlsplit(printed)
        assert status_of(address.path) == status_of(f"{address.path}state") == 200
        for path in ("/", "/state", "/viewer.js", f"{address.path[:-2]}/state", "/%C3%A9/"):
            assert status_of(path) == 403
        assert status_of("/act/run", "POST") == 403
        for path in ("cone.toml", "../server.py", "..%2fserver.py", "preview.png"):
            assert status_of(address.path + path) == 404
        assert status_of(f"{address.path}act/set", "POST") == 400
        listening = f"0100007F:{address.port:04X} 00000000:0000 0A"
        assert listening in Path("/proc/net/tcp").read_text()
