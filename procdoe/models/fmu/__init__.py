"""Functional Mock-up Units of FMI 2 and 3, which FMPy loads."""
