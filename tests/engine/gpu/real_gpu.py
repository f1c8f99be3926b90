"""Runs test_real_gpu.py for the named backends, and prints a summary for a bug report.

It fails unless each backend ran all its tests. Each part has a process of its own, because one
fault on a GPU spoils every later call.
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

from ihqsp.engine.backends.select import GPU_BACKENDS
from tests.engine.gpu import tools

TESTS = Path(__file__).with_name("test_real_gpu.py")
KERNELS = "kernels"  # through PyTorch, which may be a build for the CPU
INFO = "from ihqsp.runtime.commands.main import main; exit(main(['info']))"
DRIVER = "nvidia-smi", "--query-gpu=name,compute_cap,driver_version", "--format=csv,noheader"


def output_of(*command):
    try:
        return tools.attempt(*command).stdout.strip()
    except OSError:
        return f"there is no {command[0]}"


def run_part(part, tests):
    """Whether the part is in order, and its lines of the summary."""
    with tempfile.TemporaryDirectory() as folder:
        results = Path(folder, "results.xml")
        command = [sys.executable, "-m", "pytest", tests, f"--junitxml={results}"]
        command += ["-o", "junit_logging=system-out", "-k", "kernel" if part == KERNELS else part]
        status = subprocess.run(["env", "IHQSP_TEST_GPU=1", *command], cwd=tools.ROOT).returncode
        if not results.is_file():
            return False, [f"{part}: FAILED, its process ended with status {status}"]
        cases = list(ElementTree.parse(results).iter("testcase"))
    passed, notes = 0, []
    for case in cases:
        faults = [one for one in case if one.tag in ("failure", "error", "skipped")]
        passed += not faults
        for fault in faults:
            name = "skipped" if fault.tag == "skipped" else case.get("name")
            notes.append(f"{name}: {fault.get('message', '').partition(chr(10))[0]}")
        if "latency" in case.get("name") and not faults:
            notes += [line for line in case.findtext("system-out").splitlines() if line.strip("- ")]
    is_complete = 0 < passed == len(cases)
    is_good = status == 0 and (is_complete or part == KERNELS)
    verdict = "FAILED" if not is_good else "ok" if is_complete else "skipped"
    notes = [f"  {note}" for note in dict.fromkeys(notes) if "Captured Out" not in note]
    return is_good, [f"{part}: {verdict}, {passed} of {len(cases)} tests passed", *notes]


def main(backends, tests=TESTS):
    if not backends or not set(backends) <= set(GPU_BACKENDS):
        sys.exit(f"error: name one or both of the backends {' and '.join(GPU_BACKENDS)}")
    parts = [run_part(part, tests) for part in (KERNELS, *backends)]
    print("\n----- Paste this summary into a bug report -----")
    print(output_of(sys.executable, "-c", INFO))
    print(f"{'commit':18}{output_of('git', 'describe', '--always', '--dirty')}")
    print(f"{'gpu, driver':18}{output_of(*DRIVER)}")
    print(f"{'nvcc':18}{output_of('nvcc', '--version').rpartition(chr(10))[2]}")
    print(*(line for _, lines in parts for line in lines), sep="\n")
    return 0 if all(is_good for is_good, _ in parts) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
