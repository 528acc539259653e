"""Moving points through the design space."""
