"""One module for each method, named after it.

A module has `OPTIONS`, which of model, backend, strength, detail, weights and solver it
takes, and `load(projector, options)`, which returns a `Backend`. `Direct` makes one of a plain
function. A method that does not fit the data sets `IS_DIRECT`, or its residual draws warnings.
"""

from ihqsp.runtime.registry import LEARNED_METHODS, METHODS, MODULES, model_path

__all__ = ["LEARNED_METHODS", "METHODS", "MODULES", "is_direct", "model_path"]


def is_direct(method: str) -> bool:
    """Whether it makes no attempt to fit the data, so that a large residual is no fault."""
    return bool(getattr(MODULES[method], "IS_DIRECT", False))
