"""Checks that an sdist holds the tree, and each file once: `python check_sdist.py FILE.tar.gz`."""

import os
import subprocess
import sys
import tarfile
import tempfile
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).absolute().parents[1]


def repeat_faults(archive):
    names_by_content = defaultdict(list)
    for member in archive:
        if member.isfile() and member.size:
            names_by_content[archive.extractfile(member).read()].append(member.name)
    repeats = (names for names in names_by_content.values() if len(names) > 1)
    yield from (f"the sdist holds one file as {' and '.join(names)}" for names in repeats)


def modules_in(tree):
    """What an editable install of the tree can import, for which it puts src/ on the path."""
    walk = os.walk(tree / "src", followlinks=True)
    paths = (Path(folder, name) for folder, _, names in walk for name in names)
    return {path.relative_to(tree) for path in paths if path.suffix == ".py"}


def editable_faults(archive, folder):
    subprocess.run(["tar", "-xf", archive.name, "--strip-components=1", "-C", folder], check=True)
    missing = sorted(modules_in(ROOT) - modules_in(folder))
    yield from (f"the unpacked sdist lacks {path}" for path in missing)


if __name__ == "__main__":
    with tarfile.open(sys.argv[1]) as sdist, tempfile.TemporaryDirectory() as work:
        faults = [*repeat_faults(sdist), *editable_faults(sdist, Path(work))]
    sys.exit("\n".join(faults) or 0)
