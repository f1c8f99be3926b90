"""How soon the viewer shows a changed control, in Chromium; or the README's picture."""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path

import numpy as np
from PIL import Image
from playwright.sync_api import Page, sync_playwright

IHQSP = Path(sys.executable).with_name("ihqsp")
# From a control's change to the first and to the last change of the pixels.
_TIME_A_CHANGE = """async ([id, value, event, pane]) => {
  const canvas = document.querySelector(`#${pane} canvas`), input = document.getElementById(id);
  const draw = canvas.getContext("2d").drawImage, start = performance.now(), times = [];
  let last = window.lastSum?.[pane];
  canvas.getContext("2d").drawImage = function (grey, ...rest) {
    const sum = grey.getContext("2d").getImageData(0, 256, 512, 1).data.join();
    if (sum !== last) times.push(performance.now() - start);
    window.lastSum = { ...window.lastSum, [pane]: (last = sum) };
    draw.call(this, grey, ...rest);
  };
  input.value = value;
  input.dispatchEvent(new Event(event));
  await new Promise((resolve) => setTimeout(resolve, 1500));
  delete canvas.getContext("2d").drawImage;
  return [times[0], times.at(-1)];
}"""
_CHANGES = {
    "axis, FBP": ("center", 399.5, 4, "change", "before"),
    "axis, result": ("center", 399.5, -0.5, "change", "after"),
    "strength": ("strength", 1, 0.25, "change", "after"),
    "detail": ("detail-slider", 0, 0.3, "input", "after"),
    "window": ("white", 0.02, 0.002, "input", "after"),
}


@contextmanager
def viewing(*words: str) -> Iterator[Page]:
    line = [IHQSP, "view", "--no-browser", *words]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as server:  # type: ignore[arg-type]
        try:
            with sync_playwright() as playwright:
                browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
                page = browser.new_page(viewport={"width": 1366, "height": 700})
                page.goto(next(server.stdout or iter([""])).strip())
                page.wait_for_selector("body[data-shows=result] #status:empty", state="attached")
                yield page
        finally:
            server.terminate()


def latency(rounds: int) -> None:
    subprocess.run([IHQSP, "simulate", "-o", "slice.npy"], check=True, stdout=sys.stderr)
    print("control,first_ms,last_ms")
    with viewing("slice.npy") as page:
        for name, (control, first, step, event, pane) in _CHANGES.items():
            changes = ([control, first + step * turn, event, pane] for turn in range(rounds + 1))
            times = [page.evaluate(_TIME_A_CHANGE, change) for change in changes][1:]
            print(f'"{name}"', *np.median(times, axis=0).round(), sep=",")


def picture(path: Path) -> None:
    subprocess.run([IHQSP, "simulate", "--cone", "-o", "scan.npy"], check=True)
    with viewing("scan.npy", "--scanner", "scan_scanner.toml") as page:
        time.sleep(1)
        page.screenshot(path="page.png")
    Image.open("page.png").convert("RGB").quantize(128).save(path, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--picture", type=Path, metavar="FILE.png")
    args = parser.parse_args()
    path = args.picture and args.picture.absolute()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        picture(path) if path else latency(args.rounds)


if __name__ == "__main__":
    main()
