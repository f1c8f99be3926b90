"""Readers: each turns a file into a `ScanFile`, and imports its library only when it is used."""
