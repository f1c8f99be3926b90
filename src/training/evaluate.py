"""Keeps `python -m training.evaluate` working. With no __init__.py, this folder hides no other."""

import sys

from ihqsp.training.evaluate import main

if __name__ == "__main__":
    sys.exit(main())
