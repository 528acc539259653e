"""How much a search may spend. The planner chooses these numbers, and the solvers only read them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    """The effort of one thorough global search, and of one search for whole runs."""

    points: int  # The points that it screens, whatever they cost. Without any, it only mutates.
    starts: int  # Its local ascents, beside those from the points that it is given.
    steps: int  # The most evaluations of one ascent.
    # Further points that take no time worth saving. There are none if evaluations are precious.
    spare: int
    exchanged: int = 0  # The new points that the search for whole runs may try.

    def scale(self, factor: float) -> "Effort":
        """Return the effort of a search that is wider by `factor`."""
        return Effort(
            int(factor * self.points),
            max(int(factor * self.starts), 1),
            self.steps,
            int(factor * self.spare),
        )
