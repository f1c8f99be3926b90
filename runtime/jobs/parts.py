"""The parts in which a scan is reconstructed: chunks of a stack, or slabs of a cone beam."""

from pathlib import Path
from typing import Any, NamedTuple, Protocol

from ihqsp.engine.kernels import Floats
from ihqsp.runtime.jobs.workers import Placement
from ihqsp.runtime.write.images import Slices


class Findings(NamedTuple):
    residual: float
    residual_slice: int | None  # None if the residual is that of whole frames
    blank_slices: list[int]
    input_checksum: str | None = None


class Gatherer(Protocol):
    """Takes finished slices in order, with the data that they came from."""

    slices_done: int

    def append(self, sinograms: Floats, images: Floats) -> None: ...


class Parts(Protocol):
    placement: Placement
    identity: dict[str, Any]  # what a stopped job must share with this one, beside `job_identity`

    @property
    def is_all_blank(self) -> bool:
        """Whether no slice could be used, so that nothing is worth keeping."""

    def is_job(self, output: Path) -> bool:
        """Whether finished slices go to disk, so that a later run can resume."""

    def choose_strength(self) -> float:
        """Find the best strength, and use it from now on."""

    def replay(self, spool: Any, checksums: list[int]) -> None:
        """Take over the parts that an earlier run finished."""

    def reconstruct(self, volume: Gatherer) -> Findings:
        """Reconstruct, check and append every slice that is not done."""

    def add_uncertainty(self, volume: Gatherer) -> None:
        """Append the uncertainty of every slice that is not done."""

    def draw_report(self, path: Path, slices: Slices) -> None: ...
