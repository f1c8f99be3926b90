"""Which files of a call with many inputs are finished, so that --resume can skip them."""

from pathlib import Path

from ihqsp.engine.atomic import write_errors
from ihqsp.runtime.jobs.identity import digest, file_stamp, job_identity
from ihqsp.runtime.jobs.spool import partial_path
from ihqsp.runtime.options import Options
from ihqsp.runtime.scan import Scan
from ihqsp.runtime.write.targets import Target

HEADING = "ihqsp-finished 1"


class Ledger:
    """A text file with one digest for each finished job and the output that it left.

    A line that is damaged, or from another version, matches nothing: that job is done again.
    """

    def __init__(self, first_output: Path, resume: bool) -> None:
        self._path = first_output.with_name(f"{first_output.name}.finished")
        with write_errors(self._path):
            kept = resume and self._path.exists()
            lines = self._path.read_text("ascii", "replace").splitlines() if kept else []
            self._finished = set(lines[1:]) if lines[:1] == [HEADING] else set()
            if not self._finished:
                self._path.unlink(missing_ok=True)

    def describe(self, scan: Scan, options: Options, backend: str, target: Target) -> object:
        written_as = target.format.name, options.water, options.window, options.slice_spacing
        return [job_identity(scan, options, backend), written_as]

    def has(self, job: object, output: Path) -> bool:
        return output.exists() and _entry(job, output) in self._finished

    def add(self, job: object, output: Path) -> None:
        with write_errors(self._path), self._path.open("a", encoding="ascii") as file:
            file.write(f"{'' if file.tell() else HEADING}\n{_entry(job, output)}")

    def close(self, outputs: list[Path]) -> None:
        """It is kept while --resume is still to come, as after a full disk."""
        if not any(partial_path(output).exists() for output in outputs):
            self._path.unlink(missing_ok=True)


def _entry(job: object, output: Path) -> str:
    return digest([job, output.name, file_stamp(output)])
