"""Reactors from a scheme of steps."""
