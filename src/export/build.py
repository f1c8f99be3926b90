"""Keeps `python -m export.build` working. With no __init__.py, this folder hides no other."""

import sys

from ihqsp.export.build import main

if __name__ == "__main__":
    sys.exit(main())
