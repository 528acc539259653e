"""The global search for a plant's operating optimum.

It is the multistart of `solvers.search`, which is strong evidence and no proof. Newton's method then
makes the best point exact. A black box gets only a small sample and two ascents.
"""

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import InfeasibleError, ModelError, join_names
from procdoe.core.sampling import LatinHypercubes
from procdoe.evaluation.final_check import HiddenNoiseError
from procdoe.models.differences import estimate_noise
from procdoe.solvers.effort import Effort
from procdoe.solvers.operating.kkt import KktPoint, explain_roughness, solve_kkt
from procdoe.solvers.operating.plant import Plant
from procdoe.solvers.search.ascent import BatchObjective, EvaluatedBatch
from procdoe.solvers.search.constraints import InputConstraints
from procdoe.solvers.search.global_search import climb, maximise

_SEARCH_WORK = 2e9  # The instructions for screening, which take some tenths of a second.
_MOST_SCREENED = 4000
_MARGIN = 1e-7  # In the unit cube: how far inside a limit on a prediction an ascent aims.
_HIDDEN_NOISE = 100  # Times the stated noise of a black box: more calls for longer differences.


class OperatingSearch:
    """Searches a plant at `theta`. It maximises the negative objective, in units of its spread.

    The constructor evaluates a first sample, and raises an error if none of it can be used.
    """

    def __init__(self, plant: Plant, theta: Array) -> None:
        self.space = plant.space
        self._plant = plant
        self._theta = theta
        self._tolerance = plant.step**2 / 100
        self._rng = np.random.default_rng(0)
        screened = int(min(_SEARCH_WORK / plant.model.backend.work, _MOST_SCREENED))
        self._effort = Effort(0, 1, 40, 0)
        if screened:
            self._effort = Effort(screened // 2 + 1, 4 + screened // 250, 100, screened // 2)

        count = 10 * (1 + int((self.space.upper > self.space.lower).sum())) + screened // 20
        try:
            points = self.space.sample(count, LatinHypercubes(self.space.dimension, self._rng))
        except InfeasibleError:
            raise _explain_infeasibility("its inputs") from None
        terms = self._evaluate(points)
        is_solved = ~np.isnan(terms[:, 0])
        if not is_solved.any():
            raise ModelError(
                f"The plant has no solution at any of {len(points):,} settings tried. "
                + plant.describe_failure(points[:1], theta)
            )
        terms = terms[is_solved]
        self._spread = float(np.median(terms[:, 0]) - terms[:, 0].min()) or 1.0
        # The first points break the limits least, and then have the best objective.
        slacks = terms[:, plant.first_limit :]
        violations = (-slacks.clip(max=0) / (np.abs(slacks).max(axis=0) + 1e-300)).sum(axis=1)
        order = np.lexsort([terms[:, 0], violations])
        self._points = points[is_solved][order]
        self._values = self._rate(terms[order])
        if plant.model.backend.is_black_box:
            self._check_noise(self._points[0])

    @np.errstate(all="ignore")
    def find_optimum(self) -> KktPoint:
        """Return the global optimum, or raise an error that says why there is none."""
        plant = self._plant
        seeds = self._points[: self._effort.starts]
        known = self._points, self._values
        points, values = maximise(self, seeds, known, self._effort, self._tolerance, self._rng)
        if not len(points):
            limited = [item.quantity for item in plant.optimum.constraints]
            names = dict.fromkeys(name for name in limited if isinstance(name, str))
            raise _explain_infeasibility(join_names(names) or "its states")
        found = solve_kkt(plant, points[0], self._theta)
        # Newton's method is repelled by a pole, and may end at a poorer optimum.
        if -found.objective / self._spread < values[0] - plant.step * (
            1 + plant.step * abs(values[0])
        ):
            raise explain_roughness(plant, points[0])
        found.require_regular()
        return found

    @np.errstate(all="ignore")
    def find_local_optima(self) -> Array:
        """Return where ascents from all over the first sample end (n, inputs), the best first."""
        starts = self._points[:: max(len(self._points) // (2 * self._effort.starts), 1)]
        points, values = climb(self, starts, self._effort.steps, self._tolerance)
        return points[np.argsort(-values)[: np.isfinite(values).sum()]]

    def compute_values(self, points: Array) -> Array:
        return self._rate(self._evaluate(points)) if len(points) else np.zeros(0)

    def build_objective(self) -> BatchObjective:
        return self._evaluate_batch

    def _evaluate(self, points: Array) -> Array:
        """Return the terms (n, terms)."""
        return self._plant.select_terms(self._plant.evaluate(points, self._theta).T).T

    def _rate(self, terms: Array) -> Array:
        is_usable = (terms[:, self._plant.first_limit :] >= 0).all(axis=1) & ~np.isnan(terms[:, 0])
        return np.where(is_usable, -terms[:, 0] / self._spread, -np.inf)

    def _evaluate_batch(self, unit: Array, _: Array | None) -> EvaluatedBatch:
        plant = self._plant
        space = self.space
        batch = InputConstraints(space, unit)
        terms = self._evaluate(batch.points)
        limits = terms[:, plant.first_limit :]

        def differentiate(rows: Array) -> tuple[Array, Array]:
            points = batch.points[rows]
            sizes = plant.compute_sizes(points)
            found = plant.compute_gradients(points, self._theta, sizes, reach=1).swapaxes(0, 1)
            gradients = np.zeros((terms.shape[1], *points.shape))
            gradients[:, :, space.sliding] = plant.select_terms(found, are_derivatives=True) / sizes
            gradients *= space.transform.compute_derivative(points)
            normals = np.hstack(
                [batch.normals[rows], gradients[plant.first_limit :].swapaxes(0, 1)]
            )
            return -gradients[0] / self._spread, normals

        return EvaluatedBatch(
            batch.unit,
            np.where(np.isnan(terms[:, 0]), -np.inf, -terms[:, 0] / self._spread),
            np.hstack([batch.slacks, np.nan_to_num(limits)]),
            batch.feasible & np.isfinite(self._rate(terms)),
            differentiate,
            np.append(batch.margins, np.full(limits.shape[1], max(_MARGIN, plant.step**3))),
        )

    def _check_noise(self, point: Array) -> None:
        """Raise HiddenNoiseError if a black box's objective is far noisier than it is said to be."""
        plant = self._plant
        space = self.space
        positions = np.linspace(0, 1, 8) ** 1.3  # Even steps could resonate with rounding.
        inward = np.where(space.to_unit(point) < 0.5, plant.step, -plant.step)[space.sliding]
        line = np.tile(point, (len(positions), 1))
        line[:, space.sliding] += np.outer(positions, inward * plant.compute_sizes(point))
        values = self._evaluate(line)[:, :1]
        stated = plant.model.backend.output_noise * max(np.abs(values).max(), self._spread)
        if estimate_noise(positions, values)[0] > _HIDDEN_NOISE * stated and plant.model.refine():
            raise HiddenNoiseError("The plant is noisier than its `noise` says.")


def _explain_infeasibility(limited: str) -> InfeasibleError:
    return InfeasibleError(
        f"The plant has no optimum, since no setting meets the constraints on {limited}. Relax a "
        "constraint, or widen the inputs' bounds."
    )
