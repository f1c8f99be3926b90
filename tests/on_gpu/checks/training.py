"""The trainer on the GPU, by its command, and its gradient against the CPU's."""

import re
import sys

import pytest
import torch
from torch.nn.utils import parameters_to_vector

from benchmarks.cone.case import zoomed
from ihqsp.training.ops import Operators
from ihqsp.training.weights import load_weights, shipped_weights
from tests.on_gpu.checks.programs import run
from tests.on_gpu.checks.scans import CONES, FANS, IS_SMALL, THREADS, scan, stack
from tests.on_gpu.checks.tensors import DEVICE
from tests.on_gpu.events import report

CONE = zoomed(CONES["wide-cone"], 1 if IS_SMALL else 0.25)
# The few steps on patches give the score from which the others start.
CONFIG = """
validation_scans = 4
[[phases]]
kind = "patches"
steps = 2
learning_rate = 1e-5
patch_size = 16
buffered_scans = 2
[[phases]]
kind = "end-to-end"
steps = {steps}
learning_rate = 1e-4
schedule_learning_rate = 0.002
"""
RUNS = {"fan": (FANS["flat"], 3 if IS_SMALL else 50, 8), "cone": (CONE, 3, 1)}


@pytest.mark.parametrize("beam", RUNS)
def test_steps(beam, tmp_path):
    scanner, steps, batch = RUNS[beam]
    scanner.save(tmp_path / "scanner.toml")
    (tmp_path / "config.toml").write_text(CONFIG.format(steps=steps))
    command = [sys.executable, "-m", "training.train", "--phantoms", "--init", "net"]
    command += ["--scanner", "scanner.toml", "--config", "config.toml", "-o", "new.safetensors"]
    command += ["--device", DEVICE.type, "--batch", batch, "--workers", THREADS, "--threads", 1]
    output = run(*command, cwd=tmp_path)
    took = re.search(f"phase 2 took ({steps} of {steps} steps.*)", output)
    assert took, "it did not take all its steps"
    before_db, after_db = map(float, re.findall(r"after phase \d: (\S+) dB", output))
    report(note=f"{beam}: {took[1]}, beside other parts; {before_db} to {after_db} dB")
    assert after_db > before_db - 0.5
    files = shipped_weights("net", scanner.is_cone), tmp_path / "new.safetensors"
    old, new = (parameters_to_vector(load_weights(file).parameters()) for file in files)
    assert new.isfinite().all() and not torch.equal(new, old)


def gradient(scanner, scans, device):
    model = load_weights(shipped_weights("net", scanner.is_cone)).to(device)
    ops = Operators(scanner, device)
    problem, start = model.start(torch.from_numpy(scans[:, None]).to(device), ops)
    *_, last = model.unroll(problem, start, ops)
    (last.u_bar - start.u_bar).square().mean().backward()
    return torch.cat([one.grad.flatten().cpu() for one in model.networks.parameters()])


@pytest.mark.parametrize("beam", RUNS)
def test_gradient(beam):
    torch.set_num_threads(THREADS)
    torch.backends.cudnn.allow_tf32 = False
    scanner = CONE if beam == "cone" else FANS["odd"]
    scans = scan(scanner) if scanner.is_cone else stack(scanner, 2)
    found, expected = (gradient(scanner, scans, device) for device in (DEVICE.type, "cpu"))
    error = ((found - expected).norm() / expected.norm()).item()
    # Noise in the scan as small as the kernels' rounding moves it by 1%, through the prox's jumps.
    assert error < 0.1
    report(error=error, of=f"{beam} gradient")
