"""Models whose outputs follow from a square system of equations."""
