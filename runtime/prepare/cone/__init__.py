"""Preparation of a cone beam, whose rows are no scans of their own."""
