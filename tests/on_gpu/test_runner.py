"""The runner of `make test-gpu`, on made-up parts."""

import os
import sys
import time
from pathlib import Path

import pytest

from tests.on_gpu import parts, runner
from tests.on_gpu.runner import FAILED, NOT_RUN, PASSED, Part, Runner

HANG = "import signal, time; signal.signal(signal.SIGTERM, signal.SIG_IGN); time.sleep(600)"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "GRACE_S", 0.1)
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}

    def run(*stages, within_s=600, finished=lambda *_: None):
        run.runner = Runner(tmp_path, environment, finished, most_at_once=4)
        run.runner.run(stages, time.monotonic() + within_s)
        return run.runner.results

    return run


def script(name, code="", limit_s=600, **fields):
    return Part(name, (sys.executable, "-c", code), limit_s, has_checks=False, **fields)


@pytest.fixture
def checks(tmp_path):
    def checks(name, *bodies, **fields):
        lines = ["import os, pytest", "from tests.on_gpu.plugin import cannot_run"]
        lines += [f"def test_{index}(): {body}" for index, body in enumerate(bodies)]
        (path := tmp_path / f"{name}.py").write_text("\n".join(lines))
        return Part(name, parts.pytest_command(path), 600, **fields)

    return checks


def test_each_check_has_a_result_whatever_the_others_do(run, checks):
    fault = "os.environ['SPOILT'] = '1'; raise RuntimeError('CUDA error: illegal address')"
    bodies = "pass", "os.abort()", "pytest.skip('no libfoo')", "assert 0, 'far off'", fault
    (result,) = run([checks("part", *bodies, "assert 'SPOILT' not in os.environ")]).values()
    assert result.verdict == FAILED and result.progress.passed == ["test_0", "test_5"]
    wanted = "ended by SIGABRT", "it skipped: Skipped: no libfoo", "far off", "illegal address"
    for index, (cause, words) in enumerate(zip(result.causes, wanted, strict=True), 1):
        assert cause.startswith(f"test_{index}: ") and words in cause


def test_only_an_optional_part_may_say_that_it_cannot_run(run, checks):
    lacking = "cannot_run('no tensorrt')"
    stage = checks("optional", lacking, "pass", is_optional=True), checks("needed", lacking)
    results = run([*stage, checks("empty"), checks("unreadable", "(")])
    assert (results["optional"].verdict, results["optional"].causes) == (NOT_RUN, ["no tensorrt"])
    assert {results[name].verdict for name in ("needed", "empty", "unreadable")} == {FAILED}
    assert "SyntaxError" in results["unreadable"].causes[0]


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"
    except OSError:
        return False


def test_a_hang_ends_at_its_limit_and_loses_no_other_result(run, tmp_path):
    leaves_a_child = (
        f"import subprocess, sys; print(subprocess.Popen([sys.executable, '-c', {HANG!r}]).pid)"
    )
    results = run([script("hung", HANG, 0.5), script("beside", leaves_a_child)], [script("later")])
    assert results["hung"].verdict == FAILED and "time limit" in results["hung"].causes[0]
    assert results["beside"].verdict == results["later"].verdict == PASSED
    assert not is_alive(int((tmp_path / "beside.log").read_text()))


def test_the_deadline_holds_and_later_stages_keep_their_time(run):
    stages = [script("hung", HANG)], [script("last", reserved_s=599.5)]
    assert [one.verdict for one in run(*stages).values()] == [FAILED, PASSED]
    assert run([script("late")], within_s=0)["late"].causes == ["not started: no time was left"]


def test_a_failed_step_gives_its_first_error_and_stops_what_needs_it(run):
    code = "print('a.cu:1: error: no x\\n' + 'noise\\n' * 50); exit(1)"
    results = run([script("build", code)], [script("kernels", needs=("build",)), script("free")])
    assert results["build"].causes[0].startswith("exit status 1: a.cu:1: error: no x")
    assert results["kernels"].causes == ["not started: build failed"]
    assert results["free"].verdict == PASSED


def test_an_interruption_keeps_what_has_ended(run):
    stages = [script("quick"), script("hung", HANG)], [script("later")]
    results = run(*stages, finished=lambda *_: run.runner.interrupt("Ctrl-C"))
    assert [one.causes for one in results.values()] == [[], ["Ctrl-C"], ["not started: Ctrl-C"]]


def test_timings_run_alone_and_the_main_job_last():
    stages = [[part.name for part in stage] for stage in parts.plan([], None, 90, 8)]
    assert all(len(stage) == 1 for stage in stages if any("times" in name for name in stage))
    assert stages[-1] == ["infer"] and set(parts.NAMES) < {name for one in stages for name in one}
    named = [part for stage in parts.plan(["cuda"], None, 90, 8)[1:] for part in stage]
    assert [(part.name, part.is_optional) for part in named] == [("cuda", False)]
