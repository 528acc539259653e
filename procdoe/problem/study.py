"""A problem as the numerical layers see it: checked, traced, and in arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np

from procdoe.core import checks
from procdoe.core.aliases import Array, Grid, Prior
from procdoe.core.space import LARGEST_ENUMERATED
from procdoe.core.variables import Parameter, get_free_mask, get_names
from procdoe.criteria.criterion import Criterion
from procdoe.models.spec import ModelSpec
from procdoe.problem.caution import Caution
from procdoe.problem.goals import Goal
from procdoe.problem.laboratory import Laboratory
from procdoe.problem.rivals import RivalModel
from procdoe.problem.scenarios import Scenarios

RobustForm = Literal["average", "worst-case"]


@dataclass(frozen=True, eq=False)
class Study(Laboratory):
    """The checked form of a `Problem`, whose arguments its fields mirror."""

    name: str
    criterion: Criterion
    goal: Goal | None  # A planner turns it into the `criterion`.
    # R, with shape (any, free parameters), such that RᵀR is the prior's information, unscaled.
    prior_root: Array
    has_prior: bool
    scenarios: Scenarios | None
    robust: RobustForm | None
    grid: Grid | None
    # The model and then its rivals, if the criterion tells them apart.
    rival_models: tuple[RivalModel, ...] = ()
    prices: Array | None = None  # The shadow prices of `Resources`, once a planner has found them.
    caution: Caution = field(default_factory=Caution)

    @property
    def models(self) -> list[ModelSpec]:
        """The model, followed by any rivals."""
        return [rival.model for rival in self.rival_models] or [self.model]

    def with_models(self, models: Sequence[ModelSpec]) -> Self:
        """Return the same study with these in place of its `models`."""
        pairs = zip(self.rival_models, models, strict=False)
        rivals = tuple(replace(rival, model=model) for rival, model in pairs)
        return replace(self, model=models[0], rival_models=rivals)

    @property
    def has_lots(self) -> bool:
        """Whether a parameter varies between groups of runs, so that runs share a random effect."""
        return any(key != "run" for item in self.model.declared for key in item.between)

    @property
    def is_enumerated(self) -> bool:
        """Whether the grid methods see every allowed experiment."""
        has_default_grid = self.candidates is None and self.grid is None
        return has_default_grid and self.space.count() <= LARGEST_ENUMERATED


def prior_root(prior: Prior | None, parameters: Sequence[Parameter]) -> Array:
    """Return R (any, free parameters) such that RᵀR is the prior's information, its inverse covariance.

    `prior` holds standard deviations by name, or is a covariance of all `parameters` or of the free
    ones. What it says of a fixed parameter is dropped. Without a prior, R has no rows.
    """
    known = get_names(parameters)
    free = get_free_mask(parameters)
    if prior is None:
        return np.zeros((0, free.sum()))
    if isinstance(prior, Mapping):
        root = np.zeros((len(prior), len(known)))
        for row, (name, deviation) in enumerate(prior.items()):
            column = known.index(checks.require_choice(name, "parameter", known))
            if free[column]:
                what = f"The prior deviation of {name!r}"
                root[row, column] = 1 / checks.require_positive(deviation, what)
        return root[root.any(axis=1)][:, free]
    matrix = checks.require_array(prior, "The prior covariance")
    if matrix.shape == (len(known),) * 2:
        matrix = matrix[np.ix_(free, free)]
    covariance = checks.require_covariance(matrix, int(free.sum()), "The prior covariance")
    # Factorising the correlations keeps the digits where the parameters differ widely in size.
    deviations = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(deviations, deviations)
    return np.linalg.inv(np.linalg.cholesky(correlation)) / deviations
