"""Fast learned reconstruction of sparse-view CT. Only the names here are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ihqsp.engine.errors import InputError
    from ihqsp.engine.native import VERSION as __version__
    from ihqsp.engine.projector import Projector
    from ihqsp.engine.scanner import Scanner
    from ihqsp.runtime.methods import SolverOptions
    from ihqsp.runtime.profiling import Profile
    from ihqsp.runtime.reconstructor import Reconstructor

# Each name loads at its first use, because the commands start here and --help must be instant.
_MODULES = {
    "InputError": "engine.errors",
    "Profile": "runtime.profiling",
    "Projector": "engine.projector",
    "Reconstructor": "runtime.reconstructor",
    "Scanner": "engine.scanner",
    "SolverOptions": "runtime.methods",
    "__version__": "engine.native",
}
__all__ = [
    "InputError",
    "Profile",
    "Projector",
    "Reconstructor",
    "Scanner",
    "SolverOptions",
    "__version__",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'ihqsp' has no attribute {name!r}")
    module = import_module(f"ihqsp.{_MODULES[name]}")
    return getattr(module, "VERSION" if name == "__version__" else name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
