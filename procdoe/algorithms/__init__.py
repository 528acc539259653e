"""One file for each method, around one loop, one weight solver and one result."""
