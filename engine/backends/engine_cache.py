"""Built TensorRT engines on disk. A file is one header line, then TensorRT's plan."""

import contextlib
import hashlib
import os
from pathlib import Path

from ihqsp.engine.atomic import atomic_path

FORMAT_VERSION = 1
KEPT_ENGINES = 32


def cache_folder() -> Path:
    if folder := os.environ.get("IHQSP_CACHE_DIR"):
        return Path(folder, "engines")
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ihqsp", "engines")


class CachedEngine:
    """The place of the engine that is made from `ingredients`. Any other one is another place."""

    def __init__(self, *ingredients: bytes) -> None:
        digests = b"".join(hashlib.sha256(one).digest() for one in ingredients)
        self._key = hashlib.sha256(digests).hexdigest()
        self.path = cache_folder() / f"{self._key[:32]}.v{FORMAT_VERSION}.cached-engine"

    def _header(self, plan: bytes) -> bytes:
        checksum = hashlib.sha256(plan).hexdigest()
        return f"ihqsp-engine {FORMAT_VERSION} {self._key} {checksum}".encode()

    def load(self) -> bytes | None:
        """The plan, unless it is missing or damaged. TensorRT can crash on a damaged one."""
        try:
            header, _, plan = self.path.read_bytes().partition(b"\n")
        except OSError:
            return None
        if header != self._header(plan):
            return None
        with contextlib.suppress(OSError):
            os.utime(self.path)  # the least recently used engines go first
        return plan

    def store(self, plan: bytes) -> None:
        """Raises OSError or InputError if it cannot. Other processes never see half a file."""
        folder = self.path.parent
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with atomic_path(self.path) as partial:
            partial.write_bytes(self._header(plan) + b"\n" + plan)
        with contextlib.suppress(FileNotFoundError):  # another process may be tidying too
            engines = sorted(
                folder.glob("[!.]*.cached-engine"), key=lambda path: path.stat().st_mtime
            )
            for old in engines[:-KEPT_ENGINES]:
                old.unlink()
