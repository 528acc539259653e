"""From a problem to a Result: choosing a method, whole runs, precision, scoring and checking."""
