"""The public functions, which join the numerical layers with files and reports."""
