"""A folder of modules as a table, so that a new method or format is one new module."""

from collections.abc import Iterator
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from ihqsp.engine.errors import InputError

_ROOT = Path(__file__).parent
MODELS_FOLDER = _ROOT / "models"
_EXTRAS = {"mrcfile": "mrc", "zarr": "zarr", "aiohttp": "view"}  # by their libraries


class Registry:
    """A package's modules, with - for _ in their names. Each is imported when it is asked for."""

    def __init__(self, folder: str) -> None:
        self._package = f"{__package__}.{folder.replace('/', '.')}"
        paths = (_ROOT / folder).iterdir()
        stems = [path.stem for path in paths if path.suffix == ".py" and path.name[0].isalpha()]
        self.names = sorted(stem.replace("_", "-") for stem in stems)

    def __getitem__(self, name: str) -> ModuleType:
        return import_module(f"{self._package}.{name.replace('-', '_')}")

    def modules_for(self, path: Path) -> Iterator[ModuleType]:
        """All of them. One that is named as the suffix is first, so a search imports no other."""
        names = sorted(self.names, key=lambda name: f".{name}" != path.suffix.lower())
        return (self[name] for name in names)


def require_library(library: str, path: object) -> None:
    if not find_spec(library):
        raise InputError(
            f"{path} needs the library {library}; run `pip install {library}`, or "
            f"`pip install '.[{_EXTRAS[library]}]'` in the ihqsp checkout"
        )


def model_path(method: str, is_cone: bool = False) -> Path | None:
    """The model that ships for a method, if it has one."""
    path = MODELS_FOLDER / f"{method}{'-cone' * is_cone}.onnx"
    return path if path.is_file() else None


READERS, WRITERS, MODULES = map(Registry, ("read/formats", "write/formats", "methods"))
LEARNED_METHODS = tuple(name for name in MODULES.names if model_path(name))
METHODS = (*LEARNED_METHODS, *(name for name in MODULES.names[::-1] if not model_path(name)))
