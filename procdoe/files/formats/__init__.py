"""Getting the raw cells out of each kind of file."""
