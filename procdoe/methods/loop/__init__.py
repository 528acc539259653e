"""What every method is given, what it yields, and the loop that runs it."""
