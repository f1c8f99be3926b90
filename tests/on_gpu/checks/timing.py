"""What the timings share. A time is reported, and never makes a check fail."""

import functools

import pytest
import torch
from torch.nn.functional import cosine_similarity

from benchmarks.gpu_times import call_ms, kernels_ms
from ihqsp.engine.kernels import geometry_attributes, operator_name
from tests.on_gpu.checks.scans import CONES, FANS, scan, stack
from tests.on_gpu.checks.tensors import kernel, on_device
from tests.on_gpu.events import report

BATCH = 8
PROJECTOR_CASES = {
    "one slice": (FANS["flat"], 1),
    f"{BATCH} slices": (FANS["flat"], BATCH),
    "cone": (CONES["wide-cone"], 0),
}
# The profiler slows all later calls, so this must be the outermost parameter.
by_each_clock = pytest.mark.parametrize("clock", ["call_ms", "kernels_ms"])


def report_time(what, whose, clock, work, share=1.0, **fields):
    if clock == "call_ms":
        time_ms = call_ms(work)
    elif by_kernel := kernels_ms(work):
        time_ms = by_kernel.total()
        print(f"\n{what}, {whose}:")
        for name, one_ms in by_kernel.most_common(15):
            print(f"{one_ms * share:9.4f} ms  {name[:150]}")
    else:
        return report(note="the profiler saw no kernel, so only the calls are timed")
    report(timed=what, by=whose, **{clock: float(f"{time_ms * share:.4g}")}, **fields)


class OurProjector:
    def __init__(self, scanner):
        self.forward, self.adjoint, self.fbp = (
            kernel(operator_name(scanner, name), {**geometry_attributes(scanner), **window})
            for name, window in (("Project", {}), ("Backproject", {}), ("Fbp", {"window": 1}))
        )


@functools.cache
def projector_inputs(case):
    """Our projector, and images and sinograms on the device."""
    scanner, slices = PROJECTOR_CASES[case]
    (sinograms,) = on_device((stack(scanner, slices) if slices else scan(scanner))[:, None])
    ours = OurProjector(scanner)
    return ours, ours.fbp(sinograms), sinograms


def time_projector(case, whose, clock, projector, to_its_axes=lambda images: images):
    """It must first show that it does the same job. Its weights and their scale may differ."""
    ours, images, sinograms = projector_inputs(case)
    its_images = to_its_axes(images)
    for name, work, expected in (
        ("Project", lambda: projector.forward(its_images), ours.forward(images)),
        ("Backproject", lambda: projector.adjoint(sinograms), to_its_axes(ours.adjoint(sinograms))),
    ):
        pair = (torch.flatten(one - one.mean()).double() for one in (work(), expected))
        likeness = cosine_similarity(*pair, dim=0).item()
        print(f"{name} correlates with ours to {likeness:.5f}")
        assert likeness > 0.95, f"its {name} correlates with ours only to {likeness:.3f}"
        report_time(f"{name}, {case}", whose, clock, work)
