"""The results as JSON: the latest of each part on each kind of card."""

import hashlib
import json

from tests.on_gpu import ROOT
from tests.on_gpu.build import files_under
from tests.on_gpu.runner import NOT_RUN

FORMAT_VERSION = 1
_TESTED = ("CMakeLists.txt", "engine", "runtime", "training")


def source_digest():
    """It tells which runs were of the same code, where there is no git."""
    digest = hashlib.sha256()
    for path in files_under(ROOT, _TESTED):
        digest.update(path.relative_to(ROOT).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()[:12]


def read_runs(path):
    """Raises ValueError for a file that this version must not rewrite."""
    if not path.exists():
        return []
    try:
        stored = json.loads(path.read_text())
        is_known = stored["format_version"] == FORMAT_VERSION
        if is_known and all(run["card"] and run["parts"].keys() for run in stored["runs"]):
            return stored["runs"]
    except (ValueError, LookupError, TypeError, AttributeError):
        pass
    raise ValueError(f"{path} is not of format {FORMAT_VERSION}; restore it, or move it away")


def add_result(run, name, result):
    progress = result.progress
    run["versions"] |= progress.versions
    run["parts"][name] = {
        "verdict": result.verdict,
        "seconds": round(result.seconds, 1),
        "core_seconds": round(result.core_seconds, 1),
    }
    optional = {
        "checks": len(progress.planned),
        "checks_passed": len(progress.passed),
        "causes": result.causes,
        "notes": progress.notes,
        "largest_errors": progress.largest_errors,
        "timings": progress.timings,
    }
    run["parts"][name] |= {key: value for key, value in optional.items() if value}


def merged(earlier, run):
    """The runs, less those parts that `run` has repeated on the same kind of card."""

    def is_repeated(name, part):
        latest = run["parts"].get(name)
        return latest and (latest["verdict"] != NOT_RUN or part["verdict"] == NOT_RUN)

    kept = []
    for old in earlier:
        if old["card"] == run["card"]:
            parts = {name: one for name, one in old["parts"].items() if not is_repeated(name, one)}
            old = old | {"parts": parts}
        kept += [old] * bool(old["parts"])
    return [*kept, run]


def write_runs(path, runs):
    partial = path.with_name(f".{path.name}.partial")
    partial.write_text(
        json.dumps({"format_version": FORMAT_VERSION, "runs": runs}, indent=1) + "\n"
    )
    partial.replace(path)
