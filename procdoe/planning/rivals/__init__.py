"""Designs that tell rival models apart."""
