"""Detecting a design that runs towards a bound at which the model has a pole, as log(x) has at 0.

There the variance function d(x) grows without limit, so no design is optimal. A search stops some
decades short of such a bound and takes that point for the maximum. The test is a heuristic: each
support point that lies next to a bound, but not on it, is moved much closer, to see if d still rises.
"""

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.variables import describe_point
from procdoe.criteria.certificate import Certificate
from procdoe.evaluation.evaluator import Evaluator

_NEXT_TO = 1e-9  # A point within this share of an input's range from a bound is tested.
_CLOSER = (1e-2, 1e-6, 1e-30)  # The factors by which its distance from the bound is shrunk.
_RISE = 1.005  # d must grow by this factor, over its value at the point and over 1.


def detect_pole(evaluator: Evaluator, certificate: Certificate, points: Array) -> str | None:
    """Return a warning if one of `points` (n, inputs) is next to a pole. Expensive models are skipped."""
    space = evaluator.space
    bounds = np.where(space.box.to_unit(points) < 0.5, space.lower, space.upper)
    gaps = points - bounds
    gaps *= (np.abs(gaps) < _NEXT_TO * space.width) & space.sliding
    rows = np.flatnonzero(gaps.any(axis=1))
    if evaluator.runner.is_expensive or not len(rows):
        return None
    closer = [np.where(gaps != 0, bounds + gaps * share, points)[rows] for share in _CLOSER]
    with evaluator.runner.off_budget():
        sample = evaluator.sample(np.vstack([points[rows], *closer]))
    variance = (certificate.variance(sample.sensitivities) * sample.usable).reshape(-1, len(rows))
    rising = variance[1:].max(axis=0) > _RISE * np.maximum(variance[0], 1)
    if not rising.any():
        return None
    return (
        f"Next to {describe_point(space.inputs, points[rows[rising.argmax()]])}, a run tells more without "
        "limit, as where a model has a pole. So no design is optimal, and there is no bound. Move that "
        "input's bound to what can really be set."
    )
