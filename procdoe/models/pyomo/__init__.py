"""Pyomo models, translated once to CasADi."""
