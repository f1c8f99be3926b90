"""What `ihqsp watch` has finished and what it is doing, for a restart and for the viewer."""

import json
import threading
from pathlib import Path
from typing import Any

from ihqsp.engine.atomic import atomic_path
from ihqsp.engine.errors import InputError
from ihqsp.runtime.live.arrivals import Arrival, Written

FORMAT, FORMAT_VERSION = "ihqsp-watch", 1
JOURNAL, PREVIEW = "ihqsp-watch.json", "preview.png"


def read_journal(folder: Path) -> dict[str, Any]:
    path = folder / JOURNAL
    try:
        stored: dict[str, Any] = json.loads(path.read_bytes())
        if stored["format"] == FORMAT and stored["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} is from a newer ihqsp. Upgrade ihqsp.")
        _ = [entry["files"] for entry in stored["scans"].values()], stored["arriving"]
    except FileNotFoundError:
        return {"format": FORMAT, "format_version": FORMAT_VERSION, "arriving": None, "scans": {}}
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{path} cannot be read. Delete it to do every scan again.") from None
    return stored


class Journal:
    def __init__(self, folder: Path, settings: str) -> None:
        """`settings` is a digest of the options. With others, a scan that failed is tried again."""
        self._folder, self._settings, self._lock = folder, settings, threading.Lock()
        self._stored = read_journal(folder)
        self.set_arriving(None)

    def has(self, name: str, files: Written, beside: str) -> bool:
        """A scan that failed is tried again when the pictures `beside` it change, as flats do."""
        entry = self._stored["scans"].get(name, {})
        is_final = entry.get("output") or entry.get("tried") == [self._settings, beside]
        return bool(entry.get("files") == files.digest and is_final)

    def finished(self, name: str) -> Written | None:
        """The files of the last image of this name."""
        image = self._stored["scans"].get(name, {}).get("last_image")
        return Written(*image) if image else None

    def add(
        self, arrival: Arrival, files: Written, beside: str, output: str | None, error: str
    ) -> None:
        name = arrival.source.name
        with self._lock:
            entry: dict[str, Any] = {
                "files": files.digest,
                "tried": [self._settings, beside],
                "output": output,
            }
            entry |= {
                "error": error or None,
                "last_image": arrival.used if output else self.finished(name),
            }
            others = {one: old for one, old in self._stored["scans"].items() if one != name}
            self._stored["scans"] = others | {name: entry}  # the newest comes last
            if (self._stored["arriving"] or {}).get("name") == name:
                self._stored["arriving"] = None
            self._save()

    def set_arriving(self, arriving: dict[str, Any] | None) -> None:
        with self._lock:
            self._stored["arriving"] = arriving
            self._save()

    def _save(self) -> None:
        with atomic_path(self._folder / JOURNAL) as temporary:
            temporary.write_text(json.dumps(self._stored, indent=2) + "\n", encoding="ascii")
