"""Ideal reactors from a reaction scheme.

`model` is the entry point. `scheme` parses the steps, `kinetics` gives their rates, `depletion` stops a
step whose reactant runs out, and `heat` holds the energy balance. `reactor` joins these into what all
kinds share, and `tank` and `transient` add the flows. `names` and `units` read the user's variables.
"""
