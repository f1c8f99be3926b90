"""Runs a program that is built with ThreadSanitizer, and fails if its own code has a race.

ONNX Runtime is not instrumented. The sanitizer sees its calls to the C library, but not the atomics
that order them, so it cannot judge an access that the runtime makes itself.
"""

import os
import re
import subprocess
import sys

BY_THE_RUNTIME = re.compile(
    r"(?i)(?:read|write) of size .*\n +#0 .*\(libtsan.*\n +#1 .*\(libonnxruntime\."
)


def main(command):
    settings = os.environ | {"TSAN_OPTIONS": "exitcode=0"}
    done = subprocess.run(command, env=settings, stderr=subprocess.PIPE, text=True, check=False)
    reports = [one for one in done.stderr.split("=" * 18) if "WARNING: ThreadSanitizer" in one]
    ours = [one for one in reports if not BY_THE_RUNTIME.search(one)]
    print(done.stderr if done.returncode else "".join(ours), end="", file=sys.stderr)
    print(f"{len(ours)} races; {len(reports) - len(ours)} reports are inside ONNX Runtime")
    return done.returncode or bool(ours)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
