"""Tell the users of releases 0.1.0 and 0.2.0 that their NIfTI and DICOM volumes are mirrored."""

import gzip
import re
import zlib
from contextlib import suppress
from pathlib import Path

from ihqsp.engine.errors import InputError
from ihqsp.runtime.messages import note

SLICES_RUN_DOWN = note(
    "slices-run-down",
    "slice numbers grow towards inferior. Releases up to 0.2.0 wrote NIfTI and DICOM volumes the "
    "other way, as mirror images with left and right swapped: make those again",
)
# How those releases describe the volume in NIfTI's header, and name themselves in DICOM.
_EARLIER_OUTPUT = re.compile(rb"(?s)^.{148}CT, (1/mm|HU)\0|^.{128}DICM.*ihqsp 0\.[12]\.0")


def refuse_mirrored(path: Path) -> None:
    """For a file or folder that has no record."""
    with suppress(OSError, EOFError, zlib.error):  # the scan's reader says what is wrong
        first = min(path.glob("slice_*.dcm"), default=path)
        if not first.is_file():
            return
        with gzip.open(first) if first.suffix.lower() == ".gz" else first.open("rb") as file:
            if _EARLIER_OUTPUT.match(file.read(2048)):
                raise InputError(
                    f"{path} is an image from ihqsp with no record, as releases up to 0.2.0 wrote "
                    "them. Their NIfTI and DICOM volumes are mirror images, with left and right "
                    "swapped. Reconstruct it again"
                )
