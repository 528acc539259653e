"""Searching the model for the maxima of a design's variance function d.

They are the experiments that would improve the design most, and the highest of them bounds its
efficiency. The search maximises log d, which keeps steps sensible where d spans orders of magnitude.
"""

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.sampling import SobolSequence
from procdoe.core.space import drop_repeated_rows
from procdoe.criteria.certificate import Certificate
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.pool import Pool
from procdoe.solvers.effort import Effort
from procdoe.solvers.search.ascent import BatchObjective, EvaluatedBatch
from procdoe.solvers.search.constraints import ModelBatch
from procdoe.solvers.search.global_search import climb, maximise
from procdoe.solvers.search.proposals import draw_points

SEARCH_RESOLUTION = 1e-5  # No search shows that a design is closer to the optimum than this.
_FLOOR = 1e-3  # Added to d. It keeps the logarithm finite where an experiment says nothing.


class VarianceProblem:
    """log d of a certificate, as a `SearchProblem`."""

    def __init__(self, evaluator: Evaluator, certificate: Certificate) -> None:
        self.space = evaluator.space
        self._evaluator = evaluator
        self._certificate = certificate

    def compute_values(self, points: Array) -> Array:
        return np.concatenate(
            [
                np.where(sample.usable, self.compute_logs(sample.sensitivities), -np.inf)
                for sample in self._evaluator.sample_in_chunks(points)
            ]
        )

    def compute_logs(self, sensitivities: Array) -> Array:
        """Return the values (n,) at points that are evaluated already."""
        return np.log(self._certificate.variance(sensitivities) + _FLOOR)

    def build_objective(self) -> BatchObjective:
        evaluator = self._evaluator
        watched = evaluator.watched  # An ascent needs the same constraints throughout.

        def evaluate(unit: Array, warm_start: Array | None) -> EvaluatedBatch:
            batch = ModelBatch(evaluator, unit, warm_start, watched)
            sample = batch.sample
            logs = self.compute_logs(sample.sensitivities)

            def differentiate(rows: Array) -> tuple[Array, Array]:
                cotangents = self._certificate.cotangents(sample.sensitivities[:, rows])
                gradients = evaluator.gradient(sample, rows, cotangents)
                return gradients * np.exp(-logs[rows, None]), batch.compute_normals(rows)

            return EvaluatedBatch(
                batch.unit,
                np.where(sample.solved, logs, -np.inf),
                batch.slacks,
                batch.feasible,
                differentiate,
                batch.margins,
                batch.solver_state,
            )

        return evaluate


def find_peaks(
    evaluator: Evaluator,
    certificate: Certificate,
    seeds: Array,
    known: Pool,
    effort: Effort,
    rng: np.random.Generator,
    tolerance: float = SEARCH_RESOLUTION,
) -> Pool:
    """Return local maxima of d, the highest first. `seeds` (n, inputs) are the design's own points."""
    problem = VarianceProblem(evaluator, certificate)
    screened = (known.points, problem.compute_logs(known.sensitivities))
    return evaluator.pool(maximise(problem, seeds, screened, effort, tolerance, rng, 0)[0])


def screen_space(
    evaluator: Evaluator, hints: Array, count: int, effort: Effort, rng: np.random.Generator
) -> Pool:
    """Return the usable ones among `hints` (n, inputs) and `count` random points.

    If limits on the predictions leave few, those that break them least are moved inside.
    """
    space = evaluator.space
    points = np.vstack([hints, draw_points(space, count, rng)])
    points = (
        drop_repeated_rows(points)
        if len(points)
        else space.sample(count, SobolSequence(space.dimension, 0))
    )
    pool = evaluator.pool(points)
    scenarios, _, parameters = evaluator.shape
    wanted = 2 * (parameters + 3)
    if len(pool) >= wanted or not evaluator.is_limited:
        return pool
    sample = next(evaluator.sample_in_chunks(points))
    outside = np.flatnonzero(sample.solved & ~sample.usable)
    if not len(outside):
        return pool
    slacks = sample.slacks[outside]
    excess = (np.maximum(-slacks, 0) / (np.ptp(slacks, axis=0) + 1e-300)).sum(axis=1)
    # With a constant d, an ascent only restores feasibility.
    flat = VarianceProblem(evaluator, Certificate(np.zeros((scenarios, parameters, 1)), 1, 0))
    inside, values = climb(flat, points[outside[np.argsort(excess)[:wanted]]], effort.steps, 0)
    return pool + evaluator.pool(inside[np.isfinite(values)])
