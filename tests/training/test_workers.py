import multiprocessing
import os
import signal
import subprocess
import sys
from itertools import count

import pytest

from ihqsp import InputError
from ihqsp.training.workers import computed_ahead

# Training must run on a machine that lacks these.
WITHOUT_READERS = """
import sys
sys.modules.update(dict.fromkeys(["nibabel", "pydicom", "pywt", "olefile", "elftools"]))
from ihqsp.training.train import main
sys.exit(main())
"""


@pytest.mark.parametrize("workers", [0, 1, 3])
def test_results_come_in_order_from_each_worker(workers):
    with computed_ahead(lambda job: (job, os.getpid()), count(), workers) as take:
        jobs, makers = zip(*(take() for _ in range(7)), strict=True)
    assert jobs == tuple(range(7))
    assert len(set(makers) - {os.getpid()}) == workers
    assert not multiprocessing.active_children()


def refuse():
    raise InputError("no ray meets the image")


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (refuse, "^no ray meets the image$"),
        (lambda: 1 / 0, "ZeroDivisionError.*--workers 0"),
        (lambda: signal.raise_signal(signal.SIGKILL), "a worker was killed"),
    ],
)
def test_a_workers_fault_comes_in_its_turn_as_a_message(fault, message, capfd):
    with computed_ahead(lambda job: fault() if job == 3 else job, count(), 2) as take:
        assert [take() for _ in range(3)] == [0, 1, 2]
        with pytest.raises(InputError, match=message):
            take()
    assert not multiprocessing.active_children()
    assert not capfd.readouterr().err


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "killed"])
def test_an_ended_run_leaves_no_worker_and_no_traceback(ending, tmp_path):
    (tmp_path / "c.toml").write_text(
        "[architecture]\nwidths = [4]\nstages = 1\ncg_iterations = 1\n"
        '[[phases]]\nkind = "end-to-end"\nsteps = 100000\n'
    )
    flags = ["--phantoms", "--config", "c.toml", "--workers", "2", "--batch", "2"]
    with subprocess.Popen(
        [sys.executable, "-c", WITHOUT_READERS, *flags],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # off in background jobs
    ) as run:
        messages = b""
        while b"phase 1" not in messages:  # the bar comes after the workers
            messages += (more := run.stderr.read1())
            assert more, messages
        (os.killpg if ending == signal.SIGINT else os.kill)(run.pid, ending)
        messages += run.communicate(timeout=60)[1]  # which ends once the workers have closed it
    assert b"Traceback" not in messages
    if ending == signal.SIGINT:
        assert run.returncode == 1 and messages.endswith(b"interrupted\n")
