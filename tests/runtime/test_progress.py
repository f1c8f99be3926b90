import sys
from contextlib import closing
from types import SimpleNamespace

import pytest

from ihqsp.runtime import progress


@pytest.fixture
def show(monkeypatch, capsys):
    """Plays (seconds, step, share) to a display, and gives what it printed."""

    def play(*events):
        with closing(progress.ProgressDisplay()) as display:
            for now_s, step, share in events:
                monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda s=now_s: s))
                display(step, share)
        return capsys.readouterr().err

    return play


def test_quick_steps_show_nothing(show):
    assert show((0, "read", 0), (1.9, "read", 0.5), (3, "solve", 0), (9, "solve", 1)) == ""


def test_a_log_gets_a_whole_line_every_ten_seconds(show):
    printed = show(*((second, "solve", 0.5 + second / 50) for second in range(26)))
    assert printed == "solve: 54%, 00:23 left\nsolve: 74%, 00:13 left\nsolve: 94%, 00:03 left\n"


@pytest.mark.parametrize("place", ["terminal", "notebook"])
def test_a_terminal_and_a_notebook_get_one_bar(show, monkeypatch, place):
    if place == "terminal":
        monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    else:
        monkeypatch.setitem(sys.modules, "ipykernel", SimpleNamespace())
    printed = show((0, "solve", 0), (3, "solve", 0.25), (4, "solve", 0.5))
    assert "\rsolve:  25%|" in printed and "\rsolve:  50%|" in printed and "\n" not in printed
