"""`make test-gpu`: builds the libraries and proves them on a real GPU. See docs/gpu-tests.md.

The runner itself needs only the standard library, because it starts before anything is installed.
"""

import os
from pathlib import Path

ROOT = Path(__file__).parents[2]
WORK = ROOT / "build" / "on-gpu"
SITE = WORK / "site"  # the libraries
PACKAGES = WORK / "packages"  # from the kit
SEARCH_PATH = os.pathsep.join(map(str, (SITE, ROOT / "src", PACKAGES)))
# The runner sets this for its parts: "small" or "real" in a rehearsal, and otherwise nothing.
REHEARSED_SIZES = os.environ.get("IHQSP_REHEARSED_SIZES", "")
