"""The only way from an algorithm to a model: scaling, counting, failures, journal, executors."""
