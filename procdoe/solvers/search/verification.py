"""A true bound for a design that came without one."""

import numpy as np

from procdoe.core.checks import Array
from procdoe.core.sampling import SobolSequence
from procdoe.core.space import DesignSpace, unique_rows
from procdoe.criteria.certificate import Certificate
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.pool import Pool
from procdoe.problem.study import Study
from procdoe.solvers.search.peaks import find_peaks, promising_rows, screening_points

_FRUGAL_STEPS = 15


def _effort(space: DesignSpace, black_box: bool) -> tuple[int, int, int]:
    """Screening points, starts besides the support, and steps from each start."""
    if black_box:
        return 100 + 30 * space.dimension, 4 + space.dimension, _FRUGAL_STEPS
    return 2048, 32 + 8 * space.dimension, 60


def verification_cost(study: Study, evaluator: Evaluator, support: int) -> int:
    """The most evaluations that `search_for_bound` takes on continuous inputs."""
    if study.candidates is not None:
        return len(evaluator.thetas) * len(study.candidates)
    black_box = study.model.kernel.is_black_box
    screened, starts, steps = _effort(evaluator.space, black_box)
    per_step = 1 + black_box * int(evaluator.space.sliding.sum())
    return len(evaluator.thetas) * (
        screened * 5 // 4 + support + (starts + support) * ((steps + 1) * per_step + 1)
    )


def search_for_bound(
    study: Study, evaluator: Evaluator, certificate: Certificate, support: Array, seed: int
) -> Pool:
    """Points of the true model among which the highest variance should be."""
    space, rng = evaluator.space, np.random.default_rng([seed, 1])
    screened, starts, steps = _effort(space, study.model.kernel.is_black_box)
    points = screening_points(space, screened, SobolSequence(space.dimension, seed + 1), rng)
    pool = evaluator.pool(np.vstack([support, points]))
    rows = promising_rows(
        space.to_unit(pool.points), certificate.variance(pool.sensitivities), starts
    )
    return pool + find_peaks(
        evaluator, certificate, unique_rows(np.vstack([support, pool.points[rows]])), steps, 1e-6
    )
