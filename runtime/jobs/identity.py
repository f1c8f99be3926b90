"""What must be the same for a stopped job to be finished by a later run."""

import hashlib
import json
from pathlib import Path
from typing import Any

from ihqsp.engine.errors import InputError
from ihqsp.engine.native import VERSION
from ihqsp.runtime.options import Options, ScanOptions, SolverOptions
from ihqsp.runtime.scan import Scan


def job_identity(scan: Scan, options: Options, backend: str) -> dict[str, Any]:
    """Its keys are shown to the user when their values differ."""
    model = options.model_for(scan.scanner)
    # Files are known by their stamps, so that they may be reached from another folder.
    files = [[path.name, *file_stamp(path)] for path in scan.source_paths]
    flags = {
        f"--{name.replace('_', '-')}": value
        for name, value in vars(ScanOptions.part_of(options)).items()
        if name not in ("scanner", "angles", "flat", "dark") or isinstance(value, float)
    }
    return {
        "input files (name, size or date)": digest(files),
        **flags,
        "scanner geometry": digest([scan.scanner.model_dump(), scan.output_scanner.model_dump()]),
        "--method": options.method,
        "model weights": model and hashlib.sha256(model.read_bytes()).hexdigest(),
        "--backend": backend,
        "--strength": options.strength,
        "--region": options.region,
        "--metal": options.metal,
        "--detail": options.detail,
        "solver options": vars(SolverOptions.part_of(options)) if options.solver else None,
        "software": VERSION,
    }


def options_digest(options: Options) -> str:
    """With the files that they name. One that is missing is refused."""
    if missing := [
        path for path in options.input_files if not path.exists() and path != Path("parallel")
    ]:
        raise InputError(f"cannot read {missing[0]}: there is no such file or folder.")
    stamps = [file_stamp(path) for path in options.input_files if path.exists()]
    return digest([repr(options), stamps, VERSION])


def file_stamp(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
