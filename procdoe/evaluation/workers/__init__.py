"""Evaluating a model in other processes or on other machines."""
