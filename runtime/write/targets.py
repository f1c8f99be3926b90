"""Where a run will write, settled and checked before any work is spent on it."""

import errno
import fcntl
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, NamedTuple

from ihqsp.engine import atomic
from ihqsp.engine.atomic import check_distinct, check_writable, real_path, write_errors
from ihqsp.engine.errors import InputError
from ihqsp.runtime.options import FileOptions, Options, files_among
from ihqsp.runtime.registry import WRITERS
from ihqsp.runtime.write.formats import Format, check_target, format_by_suffix, format_of

ARRAY = Path("array")  # stands for a scan in memory, where an output is named after its scan


class Target(NamedTuple):
    path: Path
    format: Format


def plan_targets(
    scans: Sequence[object], options: Options, always_writes: bool = False
) -> Sequence[Target | None]:
    """One for each scan. Without `output` it is None, or beside the scan if `always_writes`."""
    sources = files_among(*scans)
    for source in sources:
        if not os.path.exists(source):  # noqa: PTH110 (unlike Path's, it never raises)
            raise InputError(f"cannot read {source}: there is no such file or folder.")
    for name in ("report", "uncertainty", "record"):
        if getattr(options, name) and len(scans) > 1:
            raise InputError(f"--{name} describes one scan. Give it one input at a time.")
    targets = []
    if options.output is not None or always_writes:
        targets = [target_for(source, options, len(scans) > 1) for source in sources or [ARRAY]]
        targets = _named_apart(targets, sources)
    elif options.resume:
        raise InputError("resume finishes a file; name it with output")
    inputs = [*sources, *options.input_files]
    extras = files_among(options.report, options.record, options.profile, options.uncertainty)
    check_distinct([*(target.path for target in targets), *extras], inputs)
    folders = [path for path in inputs if path.is_dir()]
    for target in targets:
        check_file(target, folders, options)
    if spread := uncertainty_target(options):
        check_file(spread, folders, FileOptions(water=options.water))
    for name, suffix in (("report", ".png"), ("record", ".json"), ("profile", ".json")):
        if path := getattr(options, name):
            check_extra(f"--{name}", path, suffix, [])
    return targets or [None]


def _named_apart(targets: list[Target], sources: list[Path]) -> list[Target]:
    """Targets of one name get their scans' folders in front: a/proj gives a_proj_image."""
    named, counts = list(targets), Counter(target.path for target in targets)
    for path in (path for path, count in counts.items() if count > 1):
        alike = [place for place, target in enumerate(targets) if target.path == path]
        # Links are not followed, so that the names are those that the user sees.
        homes = [Path(os.path.abspath(sources[place])).parent for place in alike]  # noqa: PTH100
        for place, home in zip(alike, homes, strict=True):
            name = "_".join([*home.relative_to(os.path.commonpath(homes)).parts, path.name])
            named[place] = targets[place]._replace(path=path.with_name(name))
    return named


def uncertainty_target(options: Options) -> Target | None:
    path = options.uncertainty
    return Target(path, format_of(path)) if isinstance(path, Path) else None


def target_for(source: Path, options: FileOptions, is_one_of_many: bool = False) -> Target:
    output = options.output
    with write_errors(output or "the output"):
        if output is None:
            folder = real_path(source).parent if source.name in ("", "..") else source.parent
        else:
            folder = path = Path(output)
            # A folder such as series.dcm is itself a result, and not a place to put one.
            named = format_by_suffix(path)
            has_slash = output.endswith(os.sep) and not (named and named.is_part)
            if not (has_slash or (path.is_dir() and not named)):
                if is_one_of_many:
                    raise InputError(f"several inputs need a folder for -o, such as {path.stem}/.")
                return Target(path, format_of(path, options.format))
        kind = WRITERS[options.format or "npy"].FORMAT
        stem = real_path(source).name if source.is_dir() else source.stem
    return Target(folder / f"{stem}_image{kind.suffixes[0]}", kind)


def check_file(target: Target, inputs: list[Path], options: FileOptions) -> None:
    path, kind = target
    if options.bits and not kind.has_bits:
        raise InputError(f"--bits is for TIFF, and {path} is {kind.name}. End it in .tif.")
    if options.window and not kind.takes_window(options.bits):
        raise InputError(
            f"--window is for PNG, DICOM and 16-bit TIFF; {kind.name} keeps every value."
        )
    if options.window and options.window[0] >= options.window[1]:
        raise InputError("--window takes the value shown black, then a larger one shown white.")
    check_distinct([path], inputs)
    if options.output and options.output.endswith(os.sep):
        with write_errors(options.output):
            Path(options.output).mkdir(exist_ok=True)
    check_target(path, kind)
    if kind.suffixes[0] == ".tif" and real_path(path).parent in map(real_path, inputs):
        raise InputError(f"{path} would become part of the input. Put it elsewhere.")


def check_extra(what: str, path: Path, suffix: str, inputs: list[Path]) -> None:
    if path.suffix.lower() != suffix:  # this saves `--profile a.npy b.npy` from writing over a.npy
        raise InputError(f"{what} writes {suffix[1:].upper()}. End {path} in {suffix}.")
    check_distinct([path], inputs)
    check_writable(path)


@contextmanager
def claim(path: Path) -> Iterator[None]:
    """Keep other runs from writing `path`. The system frees the lock of a run that is killed."""
    lock = atomic.lock_path(path)
    with ExitStack() as held:
        with write_errors(path):
            # NFS locks only what is open for writing, but another user's file may be read-only.
            mode = "rb" if lock.exists() and not os.access(lock, os.W_OK) else "ab"
            while not _take(held.enter_context(lock.open(mode)), path):
                held.close()
        try:
            yield
        finally:
            with suppress(OSError):
                lock.unlink()  # while it is still held


def _take(lock: IO[bytes], path: Path) -> bool:
    """False if the last holder deleted the lock between our opening and taking it."""
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if is_current := os.path.samestat(os.fstat(lock.fileno()), atomic.lock_path(path).stat()):
            atomic.remove_leftovers(path)
    except BlockingIOError:
        problem = f"another run is writing {path}. Wait for it, or choose another name."
        raise InputError(problem) from None
    except OSError as error:  # some cluster file systems have no locks
        return error.errno not in (errno.ENOENT, errno.ESTALE)
    return is_current
