"""Keeps `python -m calibration.build` working. With no __init__.py, this folder hides no other."""

import sys

from ihqsp.calibration.build import main

if __name__ == "__main__":
    sys.exit(main())
