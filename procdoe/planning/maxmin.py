"""The exchange method for max–min designs (Blankenship and Falk, 1976).

The problem is to maximise, over the designs ξ, the least value f(ξ, θ) over infinitely many parameter
values θ. For a worst case over ranges, f is the efficiency at θ. For the criterion T, it is the misfit
of a rival with the values θ. The method repeats three steps:

1. Find the best design against a finite set of values. No design does better against all values.
2. Search for the values at which that design is worst. This is the inner problem.
3. Stop if they are no worse than those of the set. Otherwise add them to it.

The design of step 1 may be a weighted one or a plan of whole runs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from procdoe.core.aliases import Array
from procdoe.methods.loop.task import Iterate


@dataclass(frozen=True, eq=False)
class WorstCase:
    """A design, and the local minima of its log f over the parameter values."""

    points: Array  # (n, inputs)
    weights: Array  # (n,): shares of the effort
    thetas: Array  # (minima, any)
    values: Array  # (minima,): log f at each row of `thetas`
    doubts: tuple[str, ...] = ()  # Notes on why lower minima may have been missed.

    @property
    def value(self) -> float:
        """The design's lowest log f."""
        return float(self.values.min())


def exchange(
    redesign: Callable[[Array], Iterate],
    minimise: Callable[[Array, Array], WorstCase],
    added: Array,
    tolerance: float,
    rounds: int,
) -> Iterator[WorstCase]:
    """Yield each round's design with its worst case, until that is within `tolerance` of its value.

    `redesign` takes the rows of values that join the finite set, which are `added` at first, and returns
    the best design against the whole set. `minimise` solves the inner problem for a design's points
    and weights.
    """
    for _ in range(rounds):
        design = redesign(added)
        worst = minimise(design.support.points, design.weights)
        yield worst
        added = worst.thetas[worst.values < design.value - tolerance]
        if not len(added):
            return
