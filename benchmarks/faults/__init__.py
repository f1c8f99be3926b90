"""Random scans with faults: how many come out right, are named, or are wrong in silence."""
