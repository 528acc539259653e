"""SBML models, translated into the equations of a dynamic model. They need the `sbml` extra."""
