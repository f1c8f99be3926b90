"""The data that every part shares, each piece read when it is first needed."""

import zlib
from collections.abc import Callable
from functools import cached_property
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.training.experiments.cases import Cases
from ihqsp.training.slices import Slice, load_patients

PAPER_VIEWS = (60, 90, 120, 180)
PAPER_NOISES = ("gaussian", "mixed")
USUAL_SCAN = 90, "mixed"

Reconstruct = Callable[[Floats], Floats]  # one sinogram to its image
Method = Callable[[int], Reconstruct]  # for the paper's scanner with this many views


class Study:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        for name in ("train", "validation", "test_cases.npz"):
            if not (folder / name).exists():
                raise InputError(
                    f"{folder} has no {name}; give a folder with train/, validation/ and "
                    "test_cases.npz"
                )

    @cached_property
    def training(self) -> list[Slice]:
        return self._slices("train")

    @cached_property
    def validation(self) -> Cases:
        slices = self._slices("validation")
        if any(one.shape != (512, 512) for one in slices):
            raise InputError(f"every slice in {self._folder / 'validation'} must be 512 x 512")
        with TemporaryDirectory() as folder:
            np.savez(path := Path(folder, "validation.npz"), hu=slices)
            return Cases(path)

    @cached_property
    def test(self) -> Cases:
        return Cases(self._folder / "test_cases.npz")

    @cached_property
    def checksum(self) -> str:
        """Of all the slices, so that figures from different data never share a table."""
        value = 0
        for hu in chain(self.training, self._slices("validation"), self.test.hu):
            value = zlib.crc32(hu.tobytes(), value)
        return f"{value:08x}"

    def _slices(self, name: str) -> list[Slice]:
        return list(chain(*load_patients(self._folder / name).values()))
