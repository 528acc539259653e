"""A model together with everything else that decides which design is best."""
