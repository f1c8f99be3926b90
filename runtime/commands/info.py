"""`ihqsp info`: versions, the instruction set and the usable backends."""

import argparse

from ihqsp.runtime.commands.console import SUCCESS
from ihqsp.runtime.methods import METHODS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has none."""


def run(args: argparse.Namespace) -> int:
    from ihqsp.engine.backends.gpu_requirements import torch_problem
    from ihqsp.engine.backends.select import backend_status
    from ihqsp.runtime.commands.machine import hardware, software

    rows = {**software(), **hardware(), "methods": ", ".join(METHODS)}
    for name, problem in backend_status().items():
        rows[f"backend {name}"] = "usable" if problem is None else f"not usable: {problem}"
        if name == "torch" and problem and not torch_problem():
            rows[f"backend {name}"] = f"usable on the CPU only: {problem}"
    for name, value in rows.items():
        print(f"{name.replace('_', ' '):18}{value}")
    return SUCCESS
