"""Checks that keep a plausible but wrong image from passing in silence."""

from ihqsp.runtime.guards.fit import Fit, check_fit

__all__ = ["Fit", "check_fit"]
