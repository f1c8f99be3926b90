"""Checks that keep a plausible but wrong image from passing in silence."""
