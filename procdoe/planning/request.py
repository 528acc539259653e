"""How the user wants a problem solved."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from procdoe.core import checks
from procdoe.core.aliases import FilePath, Workers
from procdoe.core.errors import InputError
from procdoe.planning.choice import METHODS
from procdoe.planning.result import Step
from procdoe.problem.study import Study

MOST_RUNS = 100_000


@dataclass(frozen=True)
class Request:
    """The checked arguments of `procdoe.optimize` that are no part of the problem itself."""

    method: str = "auto"
    seed: int = 0
    tolerance: float | None = None
    budget: int | None = None
    runs: int | Literal["enough"] | None = None
    total_cost: float | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    workers: Workers | None = None
    journal: FilePath | None = None
    progress: Callable[[Step], None] | None = None

    def __post_init__(self) -> None:
        checks.require_choice(self.method, "method", ["auto", *METHODS])
        checks.assign(self, seed=checks.require_integer(self.seed, "The seed", 0))
        if self.tolerance is not None:
            checks.assign(self, tolerance=checks.require_positive(self.tolerance, "The tolerance"))
            if self.tolerance >= 1:
                raise InputError(
                    "The tolerance is on efficiency, so it must lie below 1, like 1e-4."
                )
        if self.budget is not None:
            checks.assign(
                self, budget=checks.require_integer(self.budget, "The budget of evaluations")
            )
        if isinstance(self.runs, str):
            checks.require_choice(self.runs, "number of runs", ["enough"])
        elif self.runs is not None:
            checks.assign(
                self, runs=checks.require_integer(self.runs, "The number of runs", most=MOST_RUNS)
            )
        if self.total_cost is not None:
            checks.assign(
                self, total_cost=checks.require_positive(self.total_cost, "The total cost")
            )
            if self.runs is not None:
                raise InputError(
                    "Give either a number of runs or a total cost, since each decides the other."
                )
        if not isinstance(self.options, Mapping):
            raise InputError(f"`options` must be a dict by name, but is {self.options!r}.")
        if self.method in METHODS:
            METHODS[self.method].options.parse(self.options, self.method)

    @property
    def effort(self) -> float | None:
        """What may be spent on whole runs: their number or their cost. None for a weighted design."""
        return None if isinstance(self.runs, str) else self.runs or self.total_cost

    @property
    def asks_for_runs(self) -> bool:
        """Whether the design is of whole runs, and not only of weights."""
        return not (self.runs is None and self.total_cost is None)

    def require_suitable_for(self, study: Study, has_data: bool) -> None:
        """Refuse a request that makes no sense for `study`, before any work is done."""
        if self.total_cost is not None and study.cost is None:
            raise InputError(
                "A total cost needs the cost of an experiment: Problem(model, cost=...), or Rig(name, "
                "model, cost=...)."
            )
        is_weighted = not self.asks_for_runs
        is_capped = len(study.caps) == len(study.space.parts)
        if is_capped and isinstance(self.runs, int) and self.runs > sum(study.caps.values()):
            raise InputError(
                f"The rigs' `most_runs` allow only {sum(study.caps.values())} runs. Ask for fewer."
            )
        if is_weighted and (has_data or study.has_prior):
            raise InputError(
                "What to add to earlier knowledge depends on how much is added. Give the number "
                "of new runs (runs=N, or --runs N) or a total cost."
            )
        if is_weighted and study.has_lots:
            raise InputError(
                "More runs do not average out an effect that they share, such as that of a lot. So the "
                "design depends on their number. Give it (runs=N, or --runs N) or a total cost."
            )
        self.require_method_for(study)

    def require_method_for(self, study: Study) -> None:
        """Refuse a method that cannot keep to the candidates of `study`."""
        method = METHODS.get(self.method)
        if study.candidates is not None and method and not method.takes_candidates:
            raise InputError(
                f"{self.method} searches the continuous space, so it cannot keep to a list of "
                "candidates. Use ybt or surrogate, or leave the candidates out."
            )
