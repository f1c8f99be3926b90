import numpy as np
import pytest

from tests.small_scan import SCANNER, disc_sinogram, disc_stack


@pytest.fixture
def scan_folder(tmp_path, monkeypatch):
    """Work in a new folder that holds `small_scan.INPUTS`."""
    monkeypatch.chdir(tmp_path)
    SCANNER.save("scanner.json")
    np.save("slice.npy", disc_sinogram())
    np.save("stack.npy", disc_stack(27))


@pytest.fixture
def spy(monkeypatch):
    """Gives a list that gains `note(*arguments)` at each call of `owner.name`, which still runs."""

    def watch(owner, name, note):
        notes, real = [], getattr(owner, name)

        def noted(*arguments):
            notes.append(note(*arguments))
            return real(*arguments)

        monkeypatch.setattr(owner, name, noted)
        return notes

    return watch
