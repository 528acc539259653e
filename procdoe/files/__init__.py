"""Reading and writing tables and results."""
