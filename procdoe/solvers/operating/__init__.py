"""A plant's operating optimum, and how it moves with the parameters.

`plant` evaluates the objective and the constraints, `search` finds the global optimum roughly, and
`kkt` makes it exact and differentiates it. `solver` follows it to other parameter values.
"""
