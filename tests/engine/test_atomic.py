import os
from pathlib import Path

import pytest

from ihqsp.engine.atomic import atomic_path, check_distinct, check_writable, remove_leftovers
from ihqsp.engine.errors import InputError
from tests.small_scan import names_in


def test_a_file_appears_only_at_the_end(tmp_path):
    target = tmp_path / "image.npy"
    with atomic_path(target) as temporary:
        temporary.write_text("new")
        assert temporary.suffix == ".npy"
        assert not target.exists()
    assert target.read_text() == "new"
    assert names_in(tmp_path) == ["image.npy"]


def test_an_interruption_keeps_the_old_file_and_leaves_nothing_else(tmp_path):
    target = tmp_path / "image.npy"
    target.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(target) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert target.read_text() == "old"
    assert names_in(tmp_path) == ["image.npy"]


def test_writing_to_a_link_changes_the_file_behind_it(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    with atomic_path(tmp_path / "link") as temporary:
        temporary.write_text("new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_text() == "new"


def test_the_longest_name_can_be_written(tmp_path):
    target = tmp_path / ("é" * 125 + ".npy")
    with atomic_path(target) as temporary:
        temporary.touch()
    assert target.exists()


def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="pipe"), atomic_path(tmp_path / "pipe") as temporary:
        temporary.touch()
    assert (tmp_path / "pipe").is_fifo()


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("missing/a.npy", "no folder"),
        ("folder", "it is a folder"),
        ("locked", "read-only"),
        ("x" * 300, "too long"),
    ],
)
def test_unwritable_targets_are_refused(tmp_path, name, cause):
    (tmp_path / "folder").mkdir()
    (tmp_path / "locked").touch(0o444)
    with pytest.raises(InputError, match=cause):
        check_writable(tmp_path / name)
    assert names_in(tmp_path) == ["folder", "locked"]


@pytest.mark.parametrize("link", [Path.symlink_to, Path.hardlink_to])
def test_an_input_is_recognised_under_another_name(tmp_path, link):
    (tmp_path / "input").touch()
    link(tmp_path / "output", tmp_path / "input")
    with pytest.raises(InputError, match="overwrite the input"):
        check_distinct([tmp_path / "output"], [tmp_path / "input"])


def test_only_this_targets_leftovers_are_removed(tmp_path):
    with atomic_path(tmp_path / "b.npy") as other, atomic_path(tmp_path / "a.npy") as own:
        own.touch()
        other.touch()
        remove_leftovers(tmp_path / "a.npy")
        assert names_in(tmp_path) == [other.name]
        own.touch()
