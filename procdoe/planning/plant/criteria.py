"""A plant's goal as a criterion: L-optimality, with the plant's gradients as the targets K.

The plant's quantities q(θ) have the linearised covariance Kᵀ M⁻¹ K with K = ∂q/∂θ. A parameter that
the plant does not use has a row of zeros in K, so it is a nuisance parameter.
"""

import copy
import dataclasses
import math
from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from procdoe.core.aliases import Array
from procdoe.core.errors import InputError
from procdoe.core.variables import Variable, get_names, get_scales
from procdoe.criteria.a import ACriterion
from procdoe.criteria.criterion import TargetContext
from procdoe.estimation.targets import Loss, Targets
from procdoe.models.spec import ModelSpec
from procdoe.problem.goals import ExpectedLoss, Predictions
from procdoe.problem.study import Study

CRITICAL_VALUE = float(ndtri(0.975))  # The half-width of a 95 % interval, in standard errors.
_FIRST_ERROR = 0.03  # The relative error of the parameters that is assumed before any design.
_SETTLED = 0.01  # Weights that change by less than this share cost no efficiency worth having.


class Quantity(NamedTuple):
    """One of a goal's targets."""

    name: str
    unit: str
    value: float | None
    tolerance: float | None


class PlantCriterion(ACriterion, ABC):
    """The criterion of a goal, for the free parameters of `model`."""

    plant: Targets

    def __init__(self, model: ModelSpec) -> None:
        self._names = get_names(model.parameters)
        self._scales = get_scales(model.parameters)

    @abstractmethod
    def compute_gradients(self, theta: Array) -> Array:
        """Return the gradients (p, columns) by the scaled parameters of all that is uncertain."""

    @abstractmethod
    def list_quantities(self, theta: Array) -> list[Quantity]:
        """Return the targets that users see."""

    @abstractmethod
    def compute_parts(self, theta: Array, errors: Array, critical: float) -> Array:
        """Return what each column's standard error adds to each target's figure (targets, columns).

        That figure is the half-width of an interval of `critical` standard errors, or a loss.
        """

    @abstractmethod
    def _compute_weights(self, theta: Array) -> Array:
        """Return the weight of each column's variance in the criterion."""

    def targets(self, setting: TargetContext) -> Array:
        weights = self._compute_weights(setting.values)
        targets = self.compute_gradients(setting.values) * np.sqrt(weights)
        if not targets.any():
            raise InputError(
                "The goal depends on no free parameter, so no experiment can add to it. Parameters "
                "are shared by name: check those of the plant. An optimum that lies on its inputs' "
                "bounds stays there too, whatever the values are."
            )
        return targets

    def _name_values(self, theta: Array) -> dict[str, float]:
        return dict(zip(self._names, theta.tolist(), strict=True))


class PredictionCriterion(PlantCriterion):
    """Minimises the sum of the targets' (standard error / tolerance)², or else the largest of them."""

    def __init__(self, goal: Predictions, model: ModelSpec, takes_largest: bool) -> None:
        super().__init__(model)
        self.plant = Targets(goal.plant, goal.at, list(goal.tolerances))
        quantities = self.plant.quantities
        self._tolerances = np.array([goal.tolerances[name] for name, _ in quantities])
        has_points = len(quantities) > len(goal.tolerances)
        self.labels = [f"{name}[{point}]" if has_points else name for name, point in quantities]
        self.takes_largest = takes_largest
        self.name = "tolerances" if takes_largest else "predictions"

    def compute_gradients(self, theta: Array) -> Array:
        _, gradients = self.plant.linearise(self._name_values(theta), self._names)
        return (gradients * self._scales).T

    def list_quantities(self, theta: Array) -> list[Quantity]:
        values, _ = self.plant.linearise(self._name_values(theta), self._names)
        units = self.plant.units
        return list(map(Quantity, self.labels, units, values.tolist(), self._tolerances.tolist()))

    def compute_parts(self, theta: Array, errors: Array, critical: float) -> Array:
        return np.diag(critical * errors)

    def _compute_weights(self, theta: Array) -> Array:
        return self._tolerances**-2


class LossCriterion(PlantCriterion):
    """Minimises the expected loss Σ a σ² + b σ, over the standard errors σ of some columns.

    The terms in σ are the back-offs. Each is replaced by its majorant b (σ₀ + σ²/σ₀)/2, at the σ₀ of an
    earlier design. Designing again until σ₀ stays as it is then minimises the loss itself (Hunter and
    Lange, 2004).
    """

    name = "loss"

    def __init__(self, goal: ExpectedLoss, model: ModelSpec) -> None:
        super().__init__(model)
        self._loss = Loss(goal.optimum)
        self.plant = self._loss.targets
        variables: list[Variable] = [*goal.plant.inputs, *goal.plant.outputs]
        self._unit = next(item.unit for item in variables if item.name == goal.optimum.objective)
        self.labels = ["the expected loss"] * len(goal.plant.inputs)
        self._covariance = _FIRST_ERROR**2 * np.eye(len(self._names))

    def with_covariance(self, covariance: Array) -> Self:
        """Return the criterion whose σ₀ come from this covariance of the scaled parameters."""
        criterion = copy.copy(self)
        criterion._covariance = covariance  # noqa: SLF001 (Its own class.)
        return criterion

    def has_back_off(self, theta: Array) -> bool:
        """Return whether the plant's optimum lies on a limit that depends on the parameters."""
        return bool(self._loss.expand(self._name_values(theta), self._names).linear.any())

    def weighs_like(self, other: "LossCriterion", theta: Array) -> bool:
        """Return whether both criteria give the columns about the same weights."""
        theirs = other._compute_weights(theta)  # noqa: SLF001 (Its own class.)
        return np.allclose(self._compute_weights(theta), theirs, rtol=_SETTLED, atol=0)

    def compute_gradients(self, theta: Array) -> Array:
        terms = self._loss.expand(self._name_values(theta), self._names)
        return (terms.gradients * self._scales).T

    def list_quantities(self, theta: Array) -> list[Quantity]:
        return [Quantity("expected loss", self._unit, None, None)]

    def compute_parts(self, theta: Array, errors: Array, critical: float) -> Array:
        terms = self._loss.expand(self._name_values(theta), self._names)
        if np.isinf(errors).any():
            return np.full((1, len(errors)), math.inf)
        return (terms.quadratic * errors**2 + terms.linear * errors)[None]

    def _compute_weights(self, theta: Array) -> Array:
        terms = self._loss.expand(self._name_values(theta), self._names)
        gradients = self.compute_gradients(theta)
        errors = np.sqrt((gradients.T @ self._covariance @ gradients).diagonal())
        return terms.quadratic + terms.linear / (2 * np.where(errors > 0, errors, 1))


def pose_goal(study: Study, takes_largest: bool) -> Study:
    """Return the study with any goal as its criterion."""
    if isinstance(study.goal, Predictions):
        criterion = PredictionCriterion(study.goal, study.model, takes_largest)
        return dataclasses.replace(study, criterion=criterion)
    if isinstance(study.goal, ExpectedLoss):
        return dataclasses.replace(study, criterion=LossCriterion(study.goal, study.model))
    return study
