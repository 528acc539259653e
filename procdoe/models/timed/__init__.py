"""What all models over time share: controls, doses, sampling times and tables by time."""
