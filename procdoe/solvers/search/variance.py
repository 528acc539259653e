"""Searching the model for the maxima of a design's variance function d.

They are the experiments that would improve the design most, and the highest of them bounds its
efficiency. The search maximises log d, which keeps steps sensible where d spans orders of magnitude.
"""

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.sampling import LatinHypercubes, SobolSequence
from procdoe.core.space import DesignSpace, drop_repeated_rows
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
    """Return local maxima of d in each part of the space. `seeds` (n, inputs) are the design's points.

    A part that is only a list of experiments is evaluated in full.
    """
    parts = evaluator.space.parts
    peaks = []
    for part in parts:
        problem = VarianceProblem(evaluator.with_space(part), certificate)
        if part.candidates is not None:
            order = np.argsort(-problem.compute_values(part.candidates))
            peaks.append(part.candidates[order[: effort.starts]])
            continue
        own = known if len(parts) == 1 else known[part.holds_rig(known.points)]
        screened = (own.points, problem.compute_logs(own.sensitivities))
        starts = select_seeds(part, seeds, rng)
        peaks.append(maximise(problem, starts, screened, effort, tolerance, rng, 0)[0])
    return evaluator.pool(np.vstack(peaks))


def select_seeds(part: DesignSpace, seeds: Array, rng: np.random.Generator) -> Array:
    """Return the `seeds` that lie in one part of a space, or else any one point of it."""
    own = seeds[part.holds_rig(seeds)]
    return own if len(own) else part.sample(1, LatinHypercubes(part.dimension, rng))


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
