"""TIFF: one picture, or a stack of pages. `tiff_folder` reads a folder of them."""

from pathlib import Path

from ihqsp.runtime.read.scan_file import Request, ScanFile
from ihqsp.runtime.read.tiff_file import open_tiff


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))


def read(request: Request) -> ScanFile:
    return ScanFile(open_tiff(request.path))
