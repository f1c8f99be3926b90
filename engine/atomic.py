"""Files and folders that appear whole or not at all."""

import errno
import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ihqsp.engine.errors import InputError


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a hidden path with the same suffix; what is made there becomes `path` on success.

    It may be a file or a folder. A folder replaces the folder at `path` with all that it holds,
    so the caller must have checked that this is wanted.
    """
    target = real_path(path)
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise InputError(f"cannot write {path}: it is a device or a pipe. Name a file.")
    temporary = _hidden_beside(target)
    try:
        with write_errors(path):
            yield temporary
            _replace(temporary, target)
    finally:
        _remove(temporary)


@contextmanager
def write_errors(path: str | Path) -> Iterator[None]:
    """Turn the system's refusals into a message that names the user's own path."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        fix = "Make room there, or choose another place" if full else "Choose another place"
        raise InputError(f"cannot write {path}: {cause}. {fix}.") from error


def check_writable(path: str | Path, *, may_be_folder: bool = False) -> None:
    """Refuse a target that could not be written, before any work is spent on it."""
    with write_errors(path):
        target = real_path(path)
        if not target.parent.is_dir():
            raise InputError(
                f"cannot write {path}: there is no folder {target.parent}. Create it first."
            )
        if target.exists():
            if not (target.is_file() or (may_be_folder and target.is_dir())):
                raise InputError(f"cannot write {path}: it is a folder or a device. Name a file.")
            if not target.stat().st_mode & 0o222:
                raise InputError(f"cannot write {path}: it is read-only. Choose another name.")
        # Only trying tells the truth about read-only mounts and access lists.
        probe = _hidden_beside(target)
        probe.touch()
        probe.unlink(missing_ok=True)  # the run that holds the target may have swept it away


def check_distinct(targets: Iterable[Path], sources: Iterable[Path]) -> None:
    """Refuse a target that is also an input or another target, by whatever name or link."""
    inputs = {_identity(source): source for source in sources}
    outputs = set()
    for target in targets:
        identity = _identity(target)
        if identity in inputs:
            raise InputError(
                f"writing {target} would overwrite the input {inputs[identity]}. "
                "Choose another name."
            )
        if identity in outputs:
            raise InputError(f"two results would both be written to {target}. Rename one.")
        outputs.add(identity)


def remove_leftovers(path: Path) -> None:
    """Delete what a killed writer left beside `path`. Nobody else may be writing it."""
    target = real_path(path)
    for leftover in target.parent.glob(f"{_hidden_prefix(target)}*"):
        _remove(leftover)


def lock_path(path: Path) -> Path:
    """A hidden file that is the same for every name of `path`, and is no leftover."""
    target = real_path(path)
    return target.with_name(f"{_hidden_prefix(target)[:-1]}.lock")


def real_path(path: str | Path) -> Path:
    """Follow links, so that writing to one changes the file that it names."""
    return Path(os.path.realpath(path))


def _identity(path: Path) -> tuple[int, int] | Path:
    try:
        status = path.stat()
    except OSError:
        return real_path(path)
    return status.st_dev, status.st_ino


def _hidden_prefix(target: Path) -> str:
    return f".partial-{zlib.crc32(os.fsencode(target.name)):08x}-"


def _hidden_beside(target: Path) -> Path:
    # Only the name's end is kept, so that a long name stays within the file system's limit.
    return target.with_name(f"{_hidden_prefix(target)}{os.urandom(4).hex()}-{target.name[-48:]}")


def _replace(temporary: Path, target: Path) -> None:
    if not (temporary.is_dir() and target.exists()):
        temporary.replace(target)
        return
    # No system call swaps a folder for a full one, so the old one steps aside first.
    old = target.replace(_hidden_beside(target))
    try:
        temporary.replace(target)
    except BaseException:
        old.replace(target)
        raise
    _remove(old)


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir():
            import shutil

            shutil.rmtree(path)
        else:
            path.unlink()
