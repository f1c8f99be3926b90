"""Makes pytest tell the runner of each check. A check that skips has failed."""

import faulthandler
import os
import re
import signal
import sys
from pathlib import Path

import pytest

from tests.on_gpu import REHEARSED_SIZES, events
from tests.on_gpu.events import Progress, report

# After such a fault, every later call of the process fails too.
_SPOILS_THE_PROCESS = re.compile(r"CUDA error|CUDA could not|CUDNN_STATUS|cudaError")


def pytest_addoption(parser):
    parser.addoption("--backend", default="torch")


def pytest_configure(config):
    faulthandler.register(signal.SIGTERM, sys.__stderr__, chain=True)  # shows where it hangs
    if REHEARSED_SIZES:
        from tests.on_gpu import rehearsal

        rehearsal.stand_in_for_the_gpu(pytest.MonkeyPatch())


def cannot_run(reason):
    """Ends a part whose subject this machine lacks. The runner decides whether that is a fault."""
    report(not_run=reason)
    pytest.exit(reason, returncode=0)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    report(planned=[item.name for item in items])
    started = Progress.read(Path(os.environ[events.VARIABLE])).started  # before a crash
    items[:] = [item for item in items if item.name not in started]


def pytest_collectreport(report):
    if not report.passed:
        events.report(failed="its import", cause=_cause(report))


def pytest_runtest_setup(item):
    report(started=item.name)


def _cause(result):
    if result.skipped:
        return f"it skipped: {result.longrepr[2] if isinstance(result.longrepr, tuple) else ''}"
    if crash := getattr(result.longrepr, "reprcrash", None):
        said = [line for line in crash.message.splitlines() if not line.startswith(" + ")]
        lines = [*said[:3], f"at {Path(crash.path).name}:{crash.lineno}"]
    else:
        lines = str(result.longrepr).splitlines()[-3:]
    return events.one_line(lines)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    result = yield
    if not result.passed:
        print(f"\n{result.longrepr}", file=sys.__stderr__)  # pytest's own report may never come
        report(failed=item.name, cause=(cause := _cause(result)))
        if _SPOILS_THE_PROCESS.search(cause):
            item.session.shouldstop = "a new process takes the other checks"
    elif result.when == "call":
        report(passed=item.name)
    return result
