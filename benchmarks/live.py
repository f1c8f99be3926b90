"""The latency of a live scan, from C and from Python, and the memory over many scans.

python -m benchmarks.live latency
python -m benchmarks.live endurance --scans 1000
"""

import argparse
import re
import subprocess
import tempfile
import threading
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

import ihqsp
from ihqsp.runtime.commands.main import main as command
from ihqsp.runtime.simulate import scan_phantom

EXAMPLES = Path(__file__).parents[1] / "examples/c"
RATE, BEAM, DARK = 30, 50_000, 100
PANEL = ihqsp.Scanner.load(EXAMPLES / "cone.toml").replace(
    views=60,
    detector_rows=160,
    detector_cells=400,
    cell_mm=2.4,
    row_mm=2.4,
    image_size=256,
    image_slices=96,
    pixel_mm=1.5625,
    slice_mm=1.5625,
)
Times = dict[str, list[float]]


def prepare(scanner: ihqsp.Scanner, method: str, work: Path) -> tuple[list[object], np.ndarray]:
    """The C example's command, and the frames that it replays."""
    scanner.save(work / "scanner.json")
    command(["bundle", f"--scanner={work}/scanner.json", "--method", method, "-o", f"{work}/b"])
    flags = f"-I{work}/b/include", f"-L{work}/b/lib", f"-Wl,-rpath,{work}/b/lib", "-lihqsp"
    subprocess.run(["cc", "-O2", EXAMPLES / "live.c", *flags, "-o", work / "live"], check=True)
    rng = np.random.default_rng(0)
    line_integrals = np.moveaxis(scan_phantom("body", scanner, "none", rng)[0], -2, 0)
    frames = (rng.poisson(BEAM * np.exp(-line_integrals / 2)) + DARK).astype("<u2")
    np.stack([0 * frames[0] + DARK, 0 * frames[0] + DARK + BEAM, *frames]).tofile(work / "in.raw")
    return [work / "live", work / "b/model.onnx", work / "in.raw", work / "out.raw"], frames


def in_c(words: list[object], times: Times) -> None:
    Path(str(words[-1])).unlink(missing_ok=True)
    said = subprocess.check_output([*map(str, words), str(RATE)], text=True)
    for kind, seconds in re.findall(r"^(frame|preview|volume) ([\d.]+)", said, re.MULTILINE):
        times[f"C {kind}"].append(float(seconds))


def in_python(frames: np.ndarray, method: str, times: Times) -> None:
    def take_frames() -> None:
        for frame, due_s in zip(frames, dues_s, strict=True):
            time.sleep(max(due_s - time.perf_counter(), 0))
            live.add(frame)
            times["Python frame"].append(time.perf_counter() - due_s)

    with ihqsp.Acquisition(PANEL, flat=BEAM + DARK, dark=DARK, method=method) as live:
        dues_s = (shown_s := time.perf_counter()) + np.arange(len(frames)) / RATE
        (detector := threading.Thread(target=take_frames)).start()
        while not detector.join(0.2) and detector.is_alive():  # type: ignore[func-returns-value]
            live.preview()
            times["Python preview"].append(-shown_s + (shown_s := time.perf_counter()))
        live.finish()
        times["Python volume"].append(time.perf_counter() - dues_s[-1])


def latency(method: str, scans: int, work: Path) -> None:
    """A frame counts from when it is due, and a preview from the one before it."""
    words, frames = prepare(PANEL, method, work)
    line_integrals = -np.log((frames.swapaxes(0, 1).astype(np.float32) - DARK) / BEAM)
    reconstruct, times = ihqsp.Reconstructor(PANEL, method), defaultdict[str, list[float]](list)
    reconstruct(line_integrals)
    for _ in range(scans):
        in_c(words, times)
        in_python(frames, method, times)
        start_s = time.perf_counter()
        reconstruct(line_integrals)
        times["warm Reconstructor"].append(time.perf_counter() - start_s)
    print("what,count,median_ms,p99_ms")
    for name, values in times.items():
        print(name, len(values), *np.round(1e3 * np.percentile(values, (50, 99)), 1), sep=",")


def endurance(method: str, scans: int, work: Path) -> None:
    """It follows the C example's resident memory, after each scan through its one handle."""
    words, _ = prepare(ihqsp.Scanner.load(EXAMPLES / "cone.toml"), method, work)
    line = ["stdbuf", "-oL", *map(str, words), "1e5", str(scans + 1)]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as process:
        statm, megabytes = Path(f"/proc/{process.pid}/statm"), list[float]()
        for said in process.stdout or ():
            if said.startswith("volume") and len(megabytes) < scans:
                megabytes.append(int(statm.read_text().split()[1]) * 4096e-6)
    print(
        "median MB in each tenth:", *(f"{np.median(x):.1f}" for x in np.array_split(megabytes, 10))
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("latency", "endurance"))
    parser.add_argument("--method", default="net")
    parser.add_argument("--scans", type=int, default=7)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        (latency if args.part == "latency" else endurance)(args.method, args.scans, Path(folder))


if __name__ == "__main__":
    main()
