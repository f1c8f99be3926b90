"""Writes a folder that runs one scanner's model with no Python, wherever it is moved."""

import hashlib
import json
import platform
import shutil
from collections.abc import Iterable
from pathlib import Path

import onnx

from ihqsp.engine.atomic import atomic_path, check_writable, real_path, write_errors
from ihqsp.engine.backends.linked_libraries import CUDA_PROVIDER, outside_libraries
from ihqsp.engine.backends.ort import onnxruntime
from ihqsp.engine.errors import InputError
from ihqsp.engine.graph import SETTINGS_KEY, bind, metadata, seal
from ihqsp.engine.graph_steps import detail_of, hardening_of, linearise_input
from ihqsp.engine.native import VERSION, library_path
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.registry import MODELS_FOLDER

FORMAT_VERSION = 1
MANIFEST, CHECKSUMS = "manifest.json", "SHA256SUMS"
_RUNTIME = "lib/libonnxruntime.so.1"
_CPU_FILES = ("lib/libihqsp.so", "lib/libihqsp_ops.so", _RUNTIME)
_CUDA_FILES = (*_CPU_FILES, "lib/libihqsp_cuda.so", f"lib/{CUDA_PROVIDER}")
_BACKEND_FILES = {
    "cpu": _CPU_FILES,
    "cuda": _CUDA_FILES,
    "tensorrt": (*_CUDA_FILES, "lib/libonnxruntime_providers_tensorrt.so"),
}


def check_folder(folder: Path, sources: Iterable[Path]) -> None:
    """The folder is replaced whole, so it may hold nothing but an unchanged, earlier bundle."""
    target = real_path(folder)
    for needed in (*sources, Path.cwd()):
        if real_path(needed).is_relative_to(target):
            raise InputError(f"writing {folder} would replace {needed}. Choose a new folder.")
    check_writable(folder, may_be_folder=True)
    if target.is_file():
        raise InputError(f"{folder} is a file. Name a new folder for the bundle.")
    with write_errors(folder):
        if target.exists() and any(target.iterdir()) and not _is_unchanged_bundle(target):
            raise InputError(
                f"{folder} holds files that are not those of a bundle. Choose a new folder."
            )


def write_bundle(
    folder: Path,
    model: onnx.ModelProto,
    scanner: Scanner,
    strength: float = 1.0,
    detail: float | None = None,
    beam_hardening: float = 0.0,
) -> list[str]:
    """Returns the backends that the bundle has libraries for."""
    copies = _own_files() | _runtime_files()
    backends = [name for name, needs in _BACKEND_FILES.items() if {*needs} <= copies.keys()]
    bound = bind(model, scanner, strength, covers_beam=True, detail=detail, is_lean=True)
    if beam_hardening:
        linearise_input(bound.graph, beam_hardening)
        seal(bound)
    manifest = {
        "format": "ihqsp-bundle",
        "version": FORMAT_VERSION,
        "ihqsp": VERSION,
        "onnxruntime": copies[_RUNTIME].name.partition(".so.")[2],
        "machine": platform.machine(),
        "backends": backends,
        "libraries": {
            name: outside_libraries(copies[file] for file in _BACKEND_FILES[name])
            for name in backends
        },
        "model": json.loads(metadata(bound).get(SETTINGS_KEY, "{}")),
        "strength": strength,
        "detail": detail_of(bound.graph),
        "beam_hardening": hardening_of(bound.graph),
    }
    with atomic_path(folder) as temporary:
        for name, source in copies.items():
            (temporary / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, temporary / name)
        (temporary / "model.onnx").write_bytes(bound.SerializeToString())
        scanner.save(temporary / "scanner.json")
        (temporary / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n")
        (temporary / CHECKSUMS).write_bytes(_checksums(temporary))
    return backends


def _own_files() -> dict[str, Path]:
    native = library_path("ihqsp").parent
    files = {
        "lib/libihqsp_ops.so": library_path("ihqsp_ops"),
        **{f"lib/{path.name}": path for path in native.glob("libihqsp*.so")},
        "include/ihqsp.h": native / "ihqsp.h",
        "lib/cmake/ihqsp/ihqspConfig.cmake": native / "ihqspConfig.cmake",
        "lib/cmake/ihqsp/ihqspConfigVersion.cmake": native / "ihqspConfigVersion.cmake",
        "licenses/ihqsp/LICENSE": native / "LICENSE",
        "licenses/ihqsp/model-card.md": native / "model-card.md",
        "licenses/ihqsp/CREDITS": MODELS_FOLDER / "CREDITS",
    }
    return _existing(files, "run `pip install .` in the ihqsp checkout")


def _runtime_files() -> dict[str, Path]:
    """Those of the ONNX Runtime that Python uses. Its other package may have left files too."""
    name = getattr(onnxruntime, "package_name", None) or "onnxruntime"
    fix = f"run `pip install --force-reinstall --no-deps {name}=={onnxruntime.__version__}`"
    package = Path(onnxruntime.__file__).parent
    release = ".".join(onnxruntime.__version__.split(".")[:3])
    providers = ["shared", *map(str.lower, onnxruntime.get_available_providers())]
    wanted = {
        f"libonnxruntime_providers_{one.removesuffix('executionprovider')}.so" for one in providers
    }
    notices = ("LICENSE", "ThirdPartyNotices.txt")
    files = {
        _RUNTIME: package / "capi" / f"libonnxruntime.so.{release}",
        **{f"lib/{path.name}": path for path in package.glob("capi/*.so") if path.name in wanted},
        **{f"licenses/onnxruntime/{notice}": package / notice for notice in notices},
    }
    return _existing(files, fix)


def _existing(files: dict[str, Path], fix: str) -> dict[str, Path]:
    for path in files.values():
        if not path.is_file():
            raise InputError(f"{path} is missing; {fix}")
    return files


def _files(folder: Path) -> list[Path]:
    paths = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return sorted(path for path in paths if path != folder / CHECKSUMS)


def _checksums(folder: Path) -> bytes:
    """As `sha256sum --check` reads them."""
    lines = []
    for path in _files(folder):
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        lines.append(digest.encode() + b"  " + bytes(path.relative_to(folder)) + b"\n")
    return b"".join(lines)


def _is_unchanged_bundle(folder: Path) -> bool:
    # Anyone's folder may have a right SHA256SUMS, so the manifest must be ours as well.
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        if manifest["format"] != "ihqsp-bundle":
            return False
        is_newer = manifest["version"] > FORMAT_VERSION
        listed = (folder / CHECKSUMS).read_bytes()
    except (OSError, ValueError, TypeError, KeyError):
        return False
    if is_newer:
        raise InputError(f"{folder} is the bundle of a newer ihqsp. Choose a new folder.")
    return all(path.is_file() for path in _files(folder)) and listed == _checksums(folder)
