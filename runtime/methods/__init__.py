"""The names and options of the methods. Imports nothing heavy, so that --help is instant."""

import math
from dataclasses import dataclass
from pathlib import Path

from ihqsp.engine.errors import InputError

LEARNED_METHODS = ("net", "net-lite")
CLASSICAL_METHODS = ("ihqsp-cg", "hqsp-cg", "hqs-cg")
METHODS = (*LEARNED_METHODS, *CLASSICAL_METHODS, "fbp")
BACKENDS = ("auto", "cpu", "cuda", "tensorrt")


def model_path(method: str) -> Path | None:
    """The model that ships for a method, if it has one."""
    return (
        Path(__file__).parents[1] / "models" / f"{method}.onnx"
        if method in LEARNED_METHODS
        else None
    )


@dataclass(frozen=True)
class SolverOptions:
    """Settings of the classical solvers. What is None follows the method and the data.

    `lam` and `gamma` are the paper's λ and γ, for an image whose bulk has the value 1 and a data
    term whose largest eigenvalue is 8.4. The solver stops when one iteration changes the image by
    less than `tolerance`, relative to its norm.
    """

    p: float | None = None
    alpha: float | None = None
    beta: float | None = None
    lam: float | None = None
    gamma: float | None = None
    tolerance: float | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        golden = (math.sqrt(5) - 1) / 2
        rules = (
            ("p", self.p, "above 0 and at most 1", lambda p: 0 < p <= 1),
            ("alpha", self.alpha, "at least 0 and below 1", lambda alpha: 0 <= alpha < 1),
            ("beta", self.beta, "at least 0 and below 0.618", lambda beta: 0 <= beta < golden),
            ("lambda", self.lam, "from 0 to 1e6", lambda lam: 0 <= lam <= 1e6),
            ("gamma", self.gamma, "from 1e-6 to 1e6", lambda gamma: 1e-6 <= gamma <= 1e6),
            ("tolerance", self.tolerance, "at least 0 and below 1", lambda value: 0 <= value < 1),
            ("max_iterations", self.max_iterations, "1 or more", lambda n: n >= 1 and n % 1 == 0),
        )
        for name, value, rule, holds in rules:
            if value is not None and not holds(value):
                raise InputError(f"{name} must be {rule}, got {value}")
