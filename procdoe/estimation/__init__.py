"""From data to a Fit: observations, least squares, noise and intervals."""
