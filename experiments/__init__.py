"""The paper's whole comparison, its ablations, and detectability. Not part of the wheel."""
