"""One module for each method, named after it.

A module has `OPTIONS`, which of model, backend, strength and solver it takes, and
`load(projector, options)`, which returns a `Backend`.
"""

from pathlib import Path

from ihqsp.runtime.registry import Registry


def model_path(method: str, is_cone: bool = False) -> Path | None:
    """The model that ships for a method, if it has one."""
    path = Path(__file__).parents[1] / "models" / f"{method}{'-cone' * is_cone}.onnx"
    return path if path.is_file() else None


def is_direct(method: str) -> bool:
    """Whether it makes no attempt to fit the data, so that a large residual is no fault."""
    return bool(getattr(MODULES[method], "IS_DIRECT", False))


MODULES = Registry(__name__)
LEARNED_METHODS = tuple(name for name in MODULES.names if model_path(name))
METHODS = (*LEARNED_METHODS, *(name for name in MODULES.names[::-1] if not model_path(name)))
