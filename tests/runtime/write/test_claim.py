import errno
import fcntl
import os
from pathlib import Path

import pytest

import ihqsp
from ihqsp.engine.atomic import lock_path
from ihqsp.engine.errors import InputError
from ihqsp.runtime.write.targets import claim
from tests.small_scan import INPUTS, SCANNER, names_in, run_python

pytestmark = pytest.mark.usefixtures("scan_folder")
OUTPUT = Path("a.npy")
KILLED_WHILE_WRITING = """
import os, pathlib, signal
from ihqsp.engine.atomic import atomic_path
from ihqsp.runtime.write.targets import claim
with claim(pathlib.Path("a.npy")), atomic_path("a.npy") as temporary:
    temporary.touch()
    os.kill(os.getpid(), signal.SIGKILL)
"""


def test_a_claimed_output_is_refused_under_any_name_until_it_is_released():
    result = ihqsp.reconstruct("slice.npy", scanner=SCANNER, method="fbp")
    Path("link.npy").symlink_to(OUTPUT)
    with claim(OUTPUT):
        for name in ("a.npy", "link.npy", OUTPUT.absolute()):
            with pytest.raises(InputError, match="another run is writing"):
                result.save(name)
        result.save("b.npy")
    result.save(OUTPUT)
    assert names_in() == ["a.npy", "b.npy", "link.npy", *INPUTS]


def test_an_error_of_the_work_is_not_taken_for_the_locks():
    with pytest.raises(BlockingIOError), claim(OUTPUT):
        raise BlockingIOError
    assert names_in() == INPUTS


@pytest.mark.parametrize("is_writable", [True, False], ids=["own", "another user's"])
def test_a_killed_runs_lock_is_taken_over_and_cleared_away(is_writable, monkeypatch):
    assert run_python(KILLED_WHILE_WRITING).returncode == -9
    assert len(names_in()) == len(INPUTS) + 2
    monkeypatch.setattr(os, "access", lambda *_: is_writable)
    with claim(OUTPUT), pytest.raises(InputError, match="another run"), claim(OUTPUT):
        pass
    assert names_in() == INPUTS


@pytest.mark.parametrize("is_made_again", [False, True])
def test_a_lock_that_its_holder_just_deleted_is_not_trusted(is_made_again, monkeypatch):
    def late(*arguments, flock=fcntl.flock):
        monkeypatch.setattr(fcntl, "flock", flock)
        lock_path(OUTPUT).unlink()
        if is_made_again:
            lock_path(OUTPUT).touch()
        flock(*arguments)

    monkeypatch.setattr(fcntl, "flock", late)
    with claim(OUTPUT), pytest.raises(InputError, match="another run"), claim(OUTPUT):
        pass


def test_a_file_system_with_no_locks_is_written_all_the_same(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with claim(OUTPUT), claim(OUTPUT):
        OUTPUT.touch()
    assert names_in() == ["a.npy", *INPUTS]
