"""The shared libraries that compiled files need of the machine that runs them."""

from collections.abc import Iterable
from pathlib import Path

from elftools.common.exceptions import ELFError
from elftools.elf.dynamic import DynamicSection
from elftools.elf.elffile import ELFFile

from ihqsp.engine.errors import InputError

CUDA_PROVIDER = "libonnxruntime_providers_cuda.so"
_CUDNN = "libcudnn.so.9"


def _linked_by(path: Path) -> list[str]:
    try:
        with path.open("rb") as file:
            sections = ELFFile(file).iter_sections("SHT_DYNAMIC")
            tables = [one for one in sections if isinstance(one, DynamicSection)]
            tags = (tag for table in tables for tag in table.iter_tags("DT_NEEDED"))
            return [tag.needed for tag in tags]  # type: ignore[attr-defined]
    except (OSError, ELFError) as error:
        raise InputError(f"cannot read {path} ({error}); install its package again") from error


def outside_libraries(files: Iterable[Path]) -> list[str]:
    """The names that `files` ask the loader for, other than their own."""
    paths = {path.name: path for path in files}
    names = {name for path in paths.values() for name in _linked_by(path)}
    if CUDA_PROVIDER in paths and not any(name.startswith("libcudnn.") for name in names):
        names.add(_CUDNN)  # newer providers load it only at the first convolution
    return sorted(names - paths.keys())
