"""Keeps `python -m training.train` working. With no __init__.py, this folder hides no other."""

import sys

from ihqsp.training.train import main

if __name__ == "__main__":
    sys.exit(main())
