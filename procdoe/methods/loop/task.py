"""What a method is given (a `Task`), and what it yields after each iteration (an `Iterate`).

The task also owns the objective. That works in whitened parameter coordinates, in which the mean
information of the evaluated points is near the identity. So it can be built only after the first
evaluations, and it is built again when later points are far more informative.
"""

import copy
import dataclasses
import functools
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import IdentifiabilityError, InfeasibleError, InputError, ModelError
from procdoe.core.sampling import SobolSequence
from procdoe.core.space import DesignSpace
from procdoe.core.uniform import compute_quadrature_weights, sample_for_quadrature
from procdoe.core.variables import as_points, get_names
from procdoe.criteria.certificate import Certificate, efficiency_bound
from procdoe.criteria.criterion import TargetContext
from procdoe.criteria.objective import Objective
from procdoe.criteria.whitening import build_objective, is_whitening_adequate
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.inert import find_inert_parameters
from procdoe.evaluation.pool import Pool
from procdoe.problem.study import Study
from procdoe.solvers.effort import Effort
from procdoe.solvers.search.scales import find_transform
from procdoe.solvers.weights.newton import ILL_CONDITIONED_MESSAGE
from procdoe.solvers.weights.solver import WeightSolution, optimise_weights

# Why a method stopped.
Status = Literal["converged", "settled", "stalled", "iterations", "budget", "interrupted"]
# What a bound on the efficiency rests on: all candidates, or a search of the design space.
Basis = Literal["grid", "search"]
# The I criterion averages over the spare points within these limits, or else over the few.
_REGION_POINTS = (4096, 65_536)
_FEW_REGION_POINTS = 64
# A direction that is weaker than this share of the strongest is lost, however exact the derivatives.
_ROUNDING = 1e-14
_MARGINS = (
    "The limits keep a margin for the parameters' uncertainty, within which the model must be solvable. "
    "Narrow that by data, a prior or the parameters' bounds, or lower the limits' `probability`. "
)
_MAX_WHITENING_POINTS = 2000  # So many of the points behind one whitening take part in the next.


@dataclass(frozen=True, eq=False)
class Iterate:
    """A method's design after one iteration."""

    support: Pool
    weights: Array  # One for each support point. They sum to 1.
    value: float  # The log information of the design.
    certificate: Certificate  # Its variance function, for the equivalence theorem.
    explored: Pool  # Every usable point that the method holds.
    upper_bound: float | None = None  # The highest value that any design seems able to reach.
    basis: Basis | None = None  # Set once the upper bound is sound enough to be reported.

    @classmethod
    def of(cls, pool: Pool, found: WeightSolution, **bound: Any) -> "Iterate":
        """Build the iterate for weights on `pool`. `bound` may give `upper_bound` and `basis`."""
        return cls(pool[found.rows], found.weights, found.value, found.certificate, pool, **bound)

    @property
    def bound(self) -> float | None:
        """The lower bound on the design's efficiency that follows from `upper_bound`."""
        return None if self.upper_bound is None else efficiency_bound(self.value, self.upper_bound)


# A method yields a design after each iteration, and returns why it stopped.
Iterations = Generator[Iterate, None, Status]


@dataclass(eq=False)
class Task:
    """One optimisation of a weighted design: the problem, its evaluator and the tolerance.

    A method must call `set_up_objective` with its first evaluations before it uses `objective`.
    """

    study: Study
    evaluator: Evaluator
    # (scenarios, any, p): R such that RᵀR is the earlier information, scaled, per unit of effort.
    prior_roots: Array
    probabilities: Array  # (scenarios,)
    seed: int
    tolerance: float  # A method has converged once its bound on the efficiency is 1 − tolerance.
    effort: Effort
    hints: Array  # (n, inputs): points that are paid for already, or did well in a similar task.
    optima: Array | None = None  # Each scenario's own best value, for the worst case.
    notes: list[str] = field(default_factory=list)  # Remarks for the user.
    is_reference: bool = False  # Only its value is wanted, so its bound is not worth a wide search.
    # These are set by `set_up_objective`.
    objective: Objective = field(init=False)
    targets: Array = field(init=False)  # (scenarios, p, quantities): the criterion's K
    inert: Array = field(init=False)  # (scenarios, p): a mask of the parameters without effect

    def __post_init__(self) -> None:
        self.rng = np.random.default_rng(self.seed)

    @property
    def space(self) -> DesignSpace:
        return self.study.space

    @functools.cached_property
    def sobol(self) -> SobolSequence:
        """The task's one Sobol sequence, so that each draw goes on from the last."""
        return SobolSequence(self.space.dimension, self.seed)

    def time_section(self, section: str) -> Any:
        """Return a context manager that counts its time under `section` in the result."""
        return self.evaluator.runner.stopwatch.section(section)

    def set_up_objective(self, pool: Pool) -> Objective:
        """Set up the objective from the first usable evaluations, and return it.

        If the pool is empty, a `ModelError` or an `InfeasibleError` says why. If its points do not
        determine what the criterion asks for, an `IdentifiabilityError` does.
        """
        runner = self.evaluator.runner
        if not len(pool):
            if runner.failures >= runner.evaluations:
                runner.give_up()
            margins = _MARGINS if self.study.caution.sigma_points else ""
            raise InfeasibleError(
                f"None of the {runner.evaluations:,} experiments tried meets the limits on the "
                "model's predictions: the feasible region is empty, or too small to find. Relax a "
                f"limit, or widen the inputs' bounds. {margins}" + " ".join(runner.notes())
            )
        model = self.study.model
        evaluator = self.evaluator
        count = len(model.parameters)  # Any further columns are those of nuisance parameters.
        # Only the I criterion asks for sensitivities, so its region is evaluated on demand.
        sample_region = functools.cache(lambda: self._sample_region(pool))

        def compute_sensitivities(scenario: int, points: Array | None) -> Array:
            region = sample_region() if points is None else self._evaluate_region(points)
            # The variance of a prediction does not depend on what a run there would cost.
            costs = evaluator.costs(region.points)
            return region.sensitivities[scenario, :, :, :count] * np.sqrt(costs)[:, None, None]

        settings = [
            TargetContext(
                get_names(model.parameters),
                theta,
                evaluator.scales[:count],
                functools.partial(compute_sensitivities, scenario),
                model.constants,
            )
            for scenario, theta in enumerate(evaluator.thetas)
        ]
        targets = [self.study.criterion.targets(setting) for setting in settings]
        self.targets = np.pad(targets, [(0, 0), (0, len(evaluator.noise.shared)), (0, 0)])
        self._build_objective(pool, model.backend.precision)
        self._whitened_count = len(pool)
        return self.objective

    def solve_weights(
        self,
        pool: Pool,
        tolerance: float,
        start: WeightSolution | None = None,
        solver: str = "auto",
    ) -> WeightSolution:
        """Return the optimal weights for `pool`, within `tolerance` of log efficiency.

        The whitening is first renewed if the pool has outgrown it. `start` is an earlier answer
        whose rows refer to the same points.
        """
        with self.time_section("weights"):
            if self.update_whitening(pool):
                start = None
            return optimise_weights(self.objective, pool.sensitivities, tolerance, start, solver)

    def update_whitening(self, pool: Pool) -> bool:
        """Whiten the objective again if `pool` needs that, and return whether it did.

        It does if its information is far larger than the whitening assumes, or if it has grown
        while some direction of the parameters was not identified. Earlier values and certificates
        stay valid.
        """
        whitening = self.objective.whitening
        is_full_rank = whitening.any(axis=1).all()
        may_gain_rank = not is_full_rank and len(pool) > self._whitened_count
        if is_whitening_adequate(whitening, pool.sensitivities) and not may_gain_rank:
            return False
        # What was identified stays so, though new points may dwarf the old ones.
        precision = _ROUNDING if is_full_rank else self.study.model.backend.precision
        try:
            self._build_objective(pool + self._whitening_points, precision)
            self._whitened_count = len(pool)
        except IdentifiabilityError:
            raise ModelError(ILL_CONDITIONED_MESSAGE) from None
        return True

    def scale_prior(self, factor: float, pool: Pool) -> "Task":
        """Return the task with `factor` times the earlier information, to weigh `pool` by."""
        if factor == 1 or not self.prior_roots.size:
            return self
        task = copy.copy(self)
        task.prior_roots = self.prior_roots * np.sqrt(factor)
        points = pool + self._whitening_points
        task._build_objective(points, self.study.model.backend.precision)  # noqa: SLF001 (Its own class.)
        return task

    def _build_objective(self, pool: Pool, precision: float) -> None:
        """Build the objective, whitened by the mean information of `pool`.

        A direction that is weaker than `precision` times the strongest counts as not identified.
        """
        model = self.study.model
        evaluator = self.evaluator
        inert = [
            find_inert_parameters(model.backend, pool.points, theta, rows[:, :, : len(theta)])
            for theta, rows in zip(evaluator.thetas, pool.sensitivities, strict=True)
        ]
        self.inert = np.pad(inert, [(0, 0), (0, len(evaluator.noise.shared))])
        sensitivities = pool.sensitivities
        if self.inert.any():
            sensitivities = sensitivities * ~self.inert[:, None, None]
        objective = build_objective(
            sensitivities,
            self.targets,
            self.prior_roots,
            self.study.criterion,
            self.probabilities,
            precision,
            evaluator.names,
            evaluator.scales,
        )
        if self.optima is not None:
            objective = dataclasses.replace(objective, optima=self.optima)
        self.objective = objective
        self._whitening_points = pool[:: 1 + len(pool) // _MAX_WHITENING_POINTS]

    def has_converged(self, iterate: Iterate) -> bool:
        """Return whether the iterate has a bound on its efficiency that meets the tolerance."""
        return iterate.bound is not None and iterate.bound >= 1 - self.tolerance

    def _sample_region(self, pool: Pool) -> Pool:
        """Return points that stand for the whole design space, for the I criterion.

        They are the same ones for any method and seed. Their sensitivities include the roots of
        their weights in the mean.
        """
        if self.study.candidates is not None:
            count = min(len(pool), _REGION_POINTS[1])
            return pool[np.linspace(0, len(pool) - 1, count).astype(int)]
        evaluator = self.evaluator
        count = np.clip(self.effort.spare, *_REGION_POINTS)
        if not self.effort.spare or 2 * count > evaluator.affordable():
            count = int(np.clip(evaluator.affordable() / 4, 1, _FEW_REGION_POINTS))
            self.notes.append(
                f"The I criterion averages over only {count:.0f} points, to save evaluations."
            )
        space = self.study.space.narrow()
        space = space.with_transform(find_transform(space, evaluator, self.effort)[0])
        points, transform = sample_for_quadrature(space, int(count))
        region = evaluator.pool(points)
        if not region:
            return pool
        weights = compute_quadrature_weights(space, transform, region.points)
        return Pool(region.points, region.sensitivities * np.sqrt(weights)[:, None, None])

    def _evaluate_region(self, points: Array) -> Pool:
        """Evaluate the user's own points for the I criterion. The model must solve at them all."""
        points = as_points(points, self.space.inputs, "The I criterion's points")
        sample = self.evaluator.sample(points)
        if not sample.solved.all():
            raise InputError(
                f"The model fails at {(~sample.solved).sum()} of the I criterion's points. "
                + " ".join(self.evaluator.runner.notes())
            )
        return Pool(points, sample.sensitivities)
