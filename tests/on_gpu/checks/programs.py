"""The native programs that the build has made, and the commands as a user runs them."""

import subprocess

from tests.engine.gpu.plugin_process import read_answer, request
from tests.on_gpu import REHEARSED_SIZES
from tests.on_gpu.build import NATIVE, SHIM
from tests.on_gpu.checks.kernel_cases import check_against_cpu

RUN_PLUGIN = SHIM / "run_plugin_address" if REHEARSED_SIZES else NATIVE / "run_plugin"


def attempt(*command, **keywords):
    """The exit status and the output. The log gets each line at once, in case of a hang."""
    words, lines = [str(word) for word in command], []
    print("\n$", *words)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "errors": "replace"}
    with subprocess.Popen(words, **pipes, **keywords) as process:
        for line in process.stdout:
            print(line, end="")
            lines.append(line)
    return process.returncode, "".join(lines)


def run(*command, **keywords):
    status, output = attempt(*command, **keywords)
    assert status == 0, f"exit status {status}: {' | '.join(output.splitlines()[-3:])}"
    return output


def check_plugins(cases, folder, run=run):
    """Runs each (name, attributes, inputs) through its plugin, in one process."""
    requests, answers = folder / "requests", folder / "answers"
    with requests.open("wb") as file:
        file.writelines(request(name, attributes, *inputs) for name, attributes, inputs in cases)
    output = run(RUN_PLUGIN, requests, answers)
    with answers.open("rb") as file:
        for case in cases:
            check_against_cpu(read_answer(file, lambda: output)[0], *case)
    for path in (requests, answers):
        path.unlink()
