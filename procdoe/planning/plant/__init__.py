"""Designs whose goal is a plant: their criteria, the precision of its targets, and enough runs."""
