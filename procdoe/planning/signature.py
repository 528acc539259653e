"""The signature of a study: a digest of all that decides which points it asks for.

A journal remembers the signature of its latest study. A study with the same signature replays the
stored evaluations, and so ends with the design of an uninterrupted run. One with another signature
would ask for other points, so `surrogate` inherits the stored ones and starts from them.
"""

import numpy as np
import scipy

from procdoe.models.blackbox.fingerprint import digest
from procdoe.planning.request import Request
from procdoe.problem.study import Study

# Raise this number whenever a release changes the points that a seed gives. A study that an earlier
# release has begun then inherits its evaluations, and does not try to replay them.
_POINTS_REVISION = 3


def compute_signature(study: Study, request: Request, workers: int) -> str:
    """Return the study's signature. The number of `workers` is the default size of a batch."""
    space = study.space
    model = study.model
    scenarios = study.scenarios
    # The constraints and the cost are functions, which count by their values at two points.
    points = space.from_unit(np.random.default_rng(0).random((2, space.dimension)))
    costs = None if study.cost is None else study.cost(points)
    tables = (study.prior_root, study.candidates, space.slacks.linearise(points)[0], costs)
    return digest(
        (_POINTS_REVISION, scipy.__version__),  # SciPy scrambles the Sobol points.
        (model.inputs, model.declared, model.outputs),
        (study.limits, study.criterion.name, study.robust),
        None if scenarios is None else (scenarios.values, scenarios.probabilities),
        [None if table is None else table.tolist() for table in tables],
        (request.method, request.seed, request.tolerance),
        (request.budget, request.runs, request.total_cost),
        sorted(map(repr, request.options.items())),
        request.options.get("batch") or workers,
        *filter(None, [study.caps, getattr(study.goal, "tolerances", None)]),
        *filter(None, [item.log_sigma for item in model.outputs]),
    )
