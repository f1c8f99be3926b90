"""Runs the C example under Wine, on ONNX Runtime's Windows library, and compares with Python.

`make test-windows` builds our libraries, and then gives this their folder and Zig's environment.
"""

import os
import shutil
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
from check import HERE, LIVE_TOLERANCE, live_error, make_bundles, results, run

from ihqsp.engine.backends.ort import onnxruntime

TOLERANCE = 1e-3  # relative L2. Another compiler rounds otherwise, and the solves amplify that


def unpack_runtime(target: Path, work: Path) -> None:
    download = "download", "--quiet", "--no-deps", "--only-binary=:all:", "--platform=win_amd64"
    wanted = f"onnxruntime=={onnxruntime.__version__}"
    run(sys.executable, "-m", "pip", *download, "--dest", work, wanted)
    with zipfile.ZipFile(next(work.glob("onnxruntime-*.whl"))) as wheel:
        (target / "onnxruntime.dll").write_bytes(wheel.read("onnxruntime/capi/onnxruntime.dll"))


def check(build: Path, work: Path) -> int:
    target, capi = build / "bin", HERE.parents[1] / "engine/capi"
    target.mkdir(exist_ok=True)
    for name in ("ihqsp.dll", "ihqsp.lib", "ihqsp_ops.dll"):
        shutil.copy(build / "cmake" / name, target)
    shutil.copy(capi / "ihqsp.h", target)
    unpack_runtime(target, work)
    program, live = target / "reconstruct.exe", target / "live.exe"
    compiler = os.environ["IHQSP_ZIG"], "cc", "-target", os.environ["IHQSP_TARGET"], "-O2", "-s"
    for one in (program, live):
        run(*compiler, f"-I{target}", HERE / f"{one.stem}.c", target / "ihqsp.lib", "-o", one)

    os.environ.update(WINEPREFIX=str(build / "wine"), WINEDEBUG="-all")
    bundles = make_bundles(work)
    errors = [
        np.linalg.norm(found - expected) / np.linalg.norm(expected)
        for found, expected in results(["wine", program], bundles, work)
    ]
    print(f"under Wine, the images differ from Python's by {np.max(errors):.1e} (relative L2)")
    is_live_right = live_error(["wine", live], bundles, work) < LIVE_TOLERANCE
    return 0 if np.max(errors) < TOLERANCE and is_live_right else 1


if __name__ == "__main__":
    if not shutil.which("wine"):
        sys.exit("error: there is no wine; on Debian, install wine and wine64")
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(check(Path(sys.argv[1]).absolute(), Path(folder)))
