"""Stand-ins for a GPU, so that a rehearsal runs the checks' own code on the CPU and the shim."""

import contextlib
import subprocess
import sys
import time
from types import SimpleNamespace

from tests.on_gpu import WORK
from tests.on_gpu.build import SHIM


def _use_the_shim(patches, state):
    """Its library takes the place of libihqsp_cuda, and a pretend graph records its calls."""
    from ihqsp.engine.native import load_kernels

    link = WORK / "shim-site" / "ihqsp_native" / "libihqsp_cuda.so"
    link.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.suppress(FileExistsError):
        link.symlink_to(SHIM / "libshim_cuda.so")
    patches.syspath_prepend(link.parents[1])
    library = load_kernels("ihqsp_cuda")
    enqueue = library.ihqsp_op_enqueue

    def recorded(*arguments):
        if not state.recording:
            return enqueue(*arguments)
        return state.recording.calls.append(lambda: enqueue(*arguments))

    patches.setattr(library, "ihqsp_op_enqueue", recorded)


def stand_in_for_the_gpu(patches):
    import torch

    from benchmarks import gpu_times
    from tests.engine.gpu import fake_torch_cuda

    class Event(fake_torch_cuda.Event):
        def record(self):
            super().record()
            self.time_ms = 1000 * time.perf_counter()

        def synchronize(self):
            pass

    @contextlib.contextmanager
    def profile(activities, real=torch.profiler.profile):
        """The CPU's operators pass for kernels."""
        on_cpu = [torch.profiler.ProfilerActivity.CPU]
        with real(activities=on_cpu) as running, torch.profiler.record_function("all"):
            yield running
        for event in running.events():
            event.device_type = torch.autograd.DeviceType.CUDA

    def convolve(images, weights, bias, real=torch._convolution, **settings):
        """With FP32 sums, as on tensor cores. Most CPUs take far longer in FP16 itself."""
        operands = (one if one is None else one.float() for one in (images, weights, bias))
        return real(*operands, **settings).to(images.dtype)

    patches.setattr(torch, "_convolution", convolve)
    _use_the_shim(patches, fake_torch_cuda.install(patches))
    patches.setattr(torch.cuda, "Event", Event)
    patches.setattr(torch.cuda, "current_stream", lambda device: SimpleNamespace(cuda_stream=0))
    patches.setattr(torch.cuda, "synchronize", lambda: None)
    patches.setattr(torch.profiler, "profile", profile)
    for count in ("WARM_UPS", "FEWEST_RUNS", "MOST_RUNS", "PROFILED_RUNS"):
        patches.setattr(gpu_times, count, 1)


def sanitize(words):
    """In the place of compute-sanitizer. The shim's programs carry AddressSanitizer."""
    command = [word for word in words if not word.startswith("--")]
    process = subprocess.run(command, stderr=subprocess.PIPE, text=True)
    errors = process.stderr.count("ERROR: AddressSanitizer")
    print(f"{process.stderr}========= ERROR SUMMARY: {errors} errors")
    return process.returncode


if __name__ == "__main__":
    sys.exit(sanitize(sys.argv[1:]))
