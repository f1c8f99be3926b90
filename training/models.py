"""Builds the model that an architecture names."""

import runpy
from pathlib import Path

from ihqsp.engine.errors import InputError
from ihqsp.training.architecture import Architecture
from ihqsp.training.filtered import FilteredNet
from ihqsp.training.model import IHQSpNet
from ihqsp.training.unrolled import Unrolled

_RUN_NAME = "own_network"


def new_model(architecture: Architecture, network: Path | None = None) -> Unrolled:
    """Weights never name code to run, so a user's own model needs its file, `network`."""
    if (architecture.model == "own") != (network is not None):
        raise InputError(
            f"these weights or settings are for the model {architecture.model}; leave out --network"
            if network
            else "these weights or settings are for a network of your own; give it as --network"
        )
    ours = FilteredNet if architecture.model == "filtered" else IHQSpNet
    return (_class_in(network) if network else ours)(architecture)


def _class_in(path: Path) -> type[Unrolled]:
    if not path.is_file():
        raise InputError(f"--network {path} is no file; give the Python file of your network")
    found = [
        one
        for one in runpy.run_path(str(path), run_name=_RUN_NAME).values()
        if isinstance(one, type) and issubclass(one, Unrolled) and one.__module__ == _RUN_NAME
    ]
    if len(found) != 1:
        raise InputError(f"{path} defines {len(found)} subclasses of Unrolled; it needs one")
    return found[0]
