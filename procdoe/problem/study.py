"""A problem as the numerical layers see it: checked, traced, and in arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self

from procdoe.core.aliases import Array, Grid
from procdoe.core.space import LARGEST_ENUMERATED
from procdoe.core.variables import Parameter, get_free_mask, get_values, set_fixed
from procdoe.criteria.criterion import Criterion
from procdoe.models.spec import ModelSpec
from procdoe.problem.caution import Caution
from procdoe.problem.goals import Goal
from procdoe.problem.laboratory import Laboratory
from procdoe.problem.prior import NormalPrior
from procdoe.problem.rivals import RivalModel
from procdoe.problem.scenarios import Scenarios

RobustForm = Literal["average", "worst-case"]


@dataclass(frozen=True, eq=False)
class Study(Laboratory):
    """The checked form of a `Problem`, whose arguments its fields mirror."""

    name: str
    criterion: Criterion
    goal: Goal | None  # A planner turns it into the `criterion`.
    # The free parameters that only sigmas use. They are fixed in `model`, and a fit frees them.
    noise_parameters: tuple[str, ...]
    prior: NormalPrior  # Of the parameters of a fit.
    has_prior: bool
    scenarios: Scenarios | None
    robust: RobustForm | None
    grid: Grid | None
    # The model and then its rivals, if the criterion tells them apart.
    rival_models: tuple[RivalModel, ...] = ()
    prices: Array | None = None  # The shadow prices of `Resources`, once a planner has found them.
    caution: Caution = field(default_factory=Caution)

    @property
    def fitted_parameters(self) -> tuple[Parameter, ...]:
        """The model's parameters as a fit takes them, with the noise parameters free."""
        return set_fixed(self.model.declared, self.noise_parameters, False)

    @property
    def design_prior(self) -> NormalPrior:
        """The prior of the model's free parameters, without the noise parameters."""
        fitted = self.fitted_parameters
        return self.prior.marginalise(get_free_mask(self.model.declared)[get_free_mask(fitted)])

    @property
    def prior_root(self) -> Array:
        """R (any, free parameters), such that RᵀR is the prior's information at the model's values."""
        return self.design_prior.compute_design_root(get_values(self.model.parameters))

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
