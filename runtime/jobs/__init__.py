"""From a scan of any size to its output: chunks, resuming, and a cluster."""
