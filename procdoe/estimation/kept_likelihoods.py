"""The likelihoods of the fits that this process has made, for the profiles of their predictions.

They are kept beside the fits and not in them, so a Fit can be stored and pickled without its models.
"""

import contextlib
import functools
import math
import weakref
from collections.abc import Callable, Iterator

from procdoe.estimation.fit import Details
from procdoe.estimation.likelihood import Likelihood
from procdoe.estimation.observations import Observations
from procdoe.estimation.predictor import Predictor
from procdoe.estimation.solution import Solution

_KEPT: weakref.WeakKeyDictionary[Details, tuple[Observations, Callable[[Predictor], Likelihood]]]
_KEPT = weakref.WeakKeyDictionary()


def keep_likelihood(details: Details, observations: Observations, solution: Solution) -> None:
    """Remember a solution's likelihood for as long as its `details` live.

    That of a black box is too dear to profile, and a sigma that is only rounding gives no profile.
    """
    old = solution.likelihood
    is_rounding = solution.is_exact and not solution.noise.is_known
    if is_rounding or any(rig.model.whole.is_black_box for rig in observations.rigs):
        return
    build = functools.partial(
        type(old), values=old.values, counted=old.counted, noise=old.noise, prior=old.prior
    )
    _KEPT[details] = observations, build


@contextlib.contextmanager
def reopen_likelihood(details: Details | None) -> Iterator[Likelihood | None]:
    """Give a fresh likelihood of the fit with these `details`, or None if none was kept."""
    if details is None or details not in _KEPT:
        yield None
        return
    observations, build = _KEPT[details]
    with Predictor(observations, None, None, lambda: None, math.inf) as predictor:
        yield build(predictor)
