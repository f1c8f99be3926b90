"""The paper's experiments, and a test of faithfulness."""

NOISES = ("gaussian", "mixed", "low-dose")  # a noise's index seeds it, so keep the order
STORED_VIEWS = 360  # of a case; a scan takes every nth of them
