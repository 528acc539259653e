"""What the importers of model files share: the variables of a file, and a study to start from."""
