"""Optimal weights for a fixed set of points."""
