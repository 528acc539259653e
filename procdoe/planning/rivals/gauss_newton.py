"""The damped Gauss–Newton step of the rivals' parameters, within their bounds.

With a rival linearised at θ, T is the least ‖Δ − J δ‖² over the steps δ. That is the information on the
last column of [J, Δ], so the design methods can maximise it. A penalty on δ keeps the step short, as in
Levenberg and Marquardt's method, and enters as prior information.
"""

from collections.abc import Sequence

import numpy as np

from procdoe.core.aliases import Array
from procdoe.criteria.certificate import Certificate
from procdoe.evaluation.pool import Pool
from procdoe.planning.rivals.rival_fit import RivalFit

_FIXING = 1e5  # Times a parameter's effect: the penalty that keeps it on its bound.


class GaussNewton:
    """Damps and takes steps for rows `thetas` of `TCriterionBackend`, which belong to any of `fits`."""

    def __init__(self, fits: Sequence[RivalFit]) -> None:
        names = ("lower", "upper", "scales", "is_log")
        self._table = np.array(
            [[fit.encode(getattr(fit.space, name)) for fit in fits] for name in names]
        )

    def build_penalty(self, thetas: Array, pool: Pool, cost: float) -> Array:
        """Return the penalty's roots (values, parameters, width), for a pool at `thetas`.

        A step by a parameter's own size adds `cost` to the misfit. A parameter on a bound stays there.
        Only the rival's next fit can release it.
        """
        lower, upper, scales, is_log = self._table[:, thetas[:, 0].astype(int) - 1]
        sizes = np.maximum(np.abs(thetas), scales * (1 - is_log))[:, 1:]
        roots = np.sqrt(cost) / np.where(sizes > 0, sizes, 1)
        effects = np.abs(pool.sensitivities[..., :-1]).max(axis=(1, 2))
        is_on_bound = ((thetas <= lower) | (thetas >= upper))[:, 1:]
        roots += np.where(is_on_bound, _FIXING * effects, 0)
        return roots[:, :, None] * np.eye(thetas.shape[1])[:-1]

    def move(self, thetas: Array, certificate: Certificate, length: float) -> Array:
        """Return `thetas` after the share `length` of the step that the linearised solution implies."""
        lower, upper, _, is_log = self._table[:, thetas[:, 0].astype(int) - 1]
        # Each value's factor in the certificate is a multiple of (−δ, 1).
        factor, multiple = np.hsplit(certificate.factor[:, :, 0], [-1])
        steps = np.zeros(thetas.shape)
        np.divide(-length * factor, multiple, out=steps[:, 1:], where=multiple != 0)
        with np.errstate(all="ignore"):
            scaled = thetas * np.exp((steps / thetas).clip(-3, 3))
        return np.where(is_log, scaled, thetas + steps).clip(lower, upper)
