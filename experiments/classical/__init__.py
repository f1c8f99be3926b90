"""The baselines that are tuned on validation slices."""
