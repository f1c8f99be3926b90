"""How to reconstruct, apart from the scanner: what a command line or a worker is told."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ihqsp.runtime.methods import SolverOptions, model_path

if TYPE_CHECKING:
    from ihqsp.engine.scanner import Scanner
    from ihqsp.runtime.reconstructor import Reconstructor


@dataclass(frozen=True)
class Settings:
    method: str = "net"
    model: Path | None = None
    backend: str = "auto"
    threads: int | None = None
    strength: float = 1.0
    solver: SolverOptions | None = None

    def reconstructor(self, scanner: "Scanner") -> "Reconstructor":
        from ihqsp.runtime.reconstructor import CommandReconstructor

        return CommandReconstructor(scanner, **vars(self))

    @property
    def model_file(self) -> Path | None:
        """The user's model or the shipped one; the classical methods have none."""
        return self.model or model_path(self.method)
