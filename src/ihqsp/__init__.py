"""Fast learned reconstruction of sparse-view CT. Only the names here are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ihqsp.engine.errors import InputError
    from ihqsp.engine.native import VERSION as __version__
    from ihqsp.engine.projector import Projector
    from ihqsp.engine.scanner import Scanner
    from ihqsp.runtime.live.acquisition import Acquisition
    from ihqsp.runtime.messages import Message
    from ihqsp.runtime.options import SolverOptions
    from ihqsp.runtime.pipeline import open_scan, reconstruct
    from ihqsp.runtime.profiling import Profile
    from ihqsp.runtime.reconstructor import Reconstructor
    from ihqsp.runtime.result import Result
    from ihqsp.runtime.scan import Scan

# Each name loads at its first use, because the commands start here and --help must be instant.
_MODULES = {
    "Acquisition": "runtime.live.acquisition",
    "InputError": "engine.errors",
    "Message": "runtime.messages",
    "Profile": "runtime.profiling",
    "Projector": "engine.projector",
    "Reconstructor": "runtime.reconstructor",
    "Result": "runtime.result",
    "Scan": "runtime.scan",
    "Scanner": "engine.scanner",
    "SolverOptions": "runtime.options",
    "__version__": "engine.native",
    "open_scan": "runtime.pipeline",
    "reconstruct": "runtime.pipeline",
}
__all__ = [
    "Acquisition",
    "InputError",
    "Message",
    "Profile",
    "Projector",
    "Reconstructor",
    "Result",
    "Scan",
    "Scanner",
    "SolverOptions",
    "__version__",
    "open_scan",
    "reconstruct",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'ihqsp' has no attribute {name!r}")
    module = import_module(f"ihqsp.{_MODULES[name]}")
    return getattr(module, "VERSION" if name == "__version__" else name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
