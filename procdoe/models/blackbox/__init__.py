"""Models that can only be called: Python functions and outside programs."""
