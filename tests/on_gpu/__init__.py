"""`make test-gpu`: builds the libraries and proves them on a real GPU.

Each part of parts.py has its own process group and time limit. If a check crashes or spoils the
GPU's context, a new process takes the part's other checks. A check that skips has failed.
A missed target of time is reported, and fails nothing.

A timing's `call` is the median time between CUDA events around a warm call from Python, and its
`kernels` the mean time in the kernels alone. `net` is judged by its call. The projectors are judged
by their kernels, because each of ASTRA's calls also allocates and copies.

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
