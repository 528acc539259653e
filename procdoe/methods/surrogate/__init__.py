"""Few evaluations of an expensive model, by learning its sensitivities."""
