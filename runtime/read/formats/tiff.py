"""TIFF: one picture, or a stack of pages. `tiff_folder` reads a folder of them."""

from pathlib import Path

from ihqsp.runtime.read.source import Request, Source
from ihqsp.runtime.read.tiff_file import open_file


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))


def read(request: Request) -> Source:
    return Source(open_file(request.path))
