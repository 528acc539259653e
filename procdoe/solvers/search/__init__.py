"""Searching the design space.

`global_search` maximises a function of one point, and `variance` applies it to the variance function.
`polish` moves all points of a design at once. Both rest on the local method in `ascent`.
"""
