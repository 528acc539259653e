"""From weights to runs, and from runs back to parameters."""
