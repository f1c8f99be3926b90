"""Simulated training scans: an object, a scanner and a detector, all drawn at random."""
