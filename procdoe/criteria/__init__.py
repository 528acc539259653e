"""Design criteria, one to a file, and the objective that combines them with priors and scenarios."""
