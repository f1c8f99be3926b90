"""The cone beam beside RTK. Run it as `python -m benchmarks.cone`."""
