"""Models of ordinary differential equations and index-1 DAEs."""
