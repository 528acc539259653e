"""A true bound for a design that came without one."""

import numpy as np

from procdoe.core.checks import Array
from procdoe.core.space import DesignSpace
from procdoe.criteria.certificate import Certificate
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.pool import Pool
from procdoe.problem.study import Study
from procdoe.solvers.search.close_up import edge_evaluations
from procdoe.solvers.search.sweep import WIDE_WORK, Sweep

_FRUGAL_STEPS = 15
_TOLERANCE = 1e-6


def _effort(space: DesignSpace, black_box: bool) -> tuple[int, int, int]:
    """Screening points, starts besides the support, and steps from each start."""
    if black_box:
        return 100 + 30 * space.dimension, 4 + space.dimension // 2, _FRUGAL_STEPS
    return 2048, min(32 + 4 * space.dimension, 128), 60


def verification_cost(study: Study, evaluator: Evaluator, support: int) -> int:
    """The most evaluations that `search_for_bound` takes on continuous inputs."""
    if study.candidates is not None:
        return len(evaluator.thetas) * len(study.candidates)
    black_box = study.model.kernel.is_black_box
    screened, starts, steps = _effort(evaluator.space, black_box)
    per_step = 1 + black_box * int(evaluator.space.sliding.sum())
    looks = screened * 5 // 4 + 1 + support + (0 if black_box else int(WIDE_WORK / evaluator.work))
    looks += edge_evaluations(per_step)
    return len(evaluator.thetas) * (looks + 2 * (starts + support) * ((steps + 3) * per_step + 1))


def search_for_bound(
    study: Study, evaluator: Evaluator, certificate: Certificate, support: Array, seed: int
) -> Pool:
    """Points of the true model among which the highest variance should be."""
    screened, starts, steps = _effort(evaluator.space, study.model.kernel.is_black_box)
    known, rng = evaluator.pool(support), np.random.default_rng([seed, 1])
    sweep = Sweep(screened, WIDE_WORK, starts, steps, _TOLERANCE)
    return known + sweep.run(evaluator, certificate, known, known, rng)
