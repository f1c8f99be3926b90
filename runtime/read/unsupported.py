"""Formats that we know but do not read, so that the error can name them."""

from pathlib import Path

from ihqsp.engine.errors import InputError

_EXPORT = "export the projections as TIFF, and give the geometry with --scanner"
_VOLUME = "give the projections that it was made from"
_RAW = "read it as raw binary with --shape, --dtype and --header-bytes, or export it as TIFF"
# What it is, its suffixes, where its signature stands, and what to do.
_FORMATS: list[tuple[str, str, tuple[int, bytes] | None, str]] = [
    ("a Scanco file", ".isq .rsq .aim .rad .scv", (0, b"CTDATA-HEADER"), _EXPORT),
    ("a FITS file", ".fits .fit .fts", (0, b"SIMPLE  ="), _EXPORT),
    ("an ESRF data file (EDF)", ".edf", None, _RAW),
    ("a NRRD file", ".nrrd .nhdr", (0, b"NRRD000"), _EXPORT),
    ("a NIfTI file", ".nii .nii.gz", (344, b"n+1\0"), _EXPORT),
    ("a Gatan DigitalMicrograph file", ".dm3 .dm4", None, _EXPORT),
    ("a Varian or Elekta projection", ".xim .hnd .hnc .his", (0, b"VMS.XI"), _EXPORT),
    ("a North Star Imaging project", ".nsipro .nsihdr .nsidat", None, _EXPORT),
    ("a reconstructed volume", ".vgi .vol .vgl", None, _VOLUME),
    ("Waygate's record of a scan or its reconstruction", ".pcr .pcj .pcp", None, "give the .pca"),
    ("Nikon's record of a scan", ".ctprofile.xml .ctinfo.xml .ang", None, "give the .xtekct"),
    ("an archive", ".tar .tar.gz .tgz .7z .rar", None, "unpack it first"),
]


def refuse_known_format(path: Path, head: bytes) -> None:
    for name, suffixes, signature, fix in _FORMATS:
        is_signed = signature is not None and head.startswith(signature[1], signature[0])
        if is_signed or path.name.lower().endswith(tuple(suffixes.split())):
            raise InputError(f"{path} is {name}, which ihqsp cannot read as a scan; {fix}")
