"""Scans that are still being taken: frames as they arrive, in memory or in a folder."""
