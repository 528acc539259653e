"""The inner problem of the criterion T: the least-squares fit of a rival to the truth's predictions.

A fit is global only by multistart. The Levenberg–Marquardt method descends from the values that are
known to be good, and from the best of many drawn ones.
"""

import math
from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import ModelError
from procdoe.core.variables import get_values
from procdoe.estimation.least_squares import Descents, Linearise
from procdoe.estimation.multistart import search_minima
from procdoe.estimation.parameter_space import ParameterSpace
from procdoe.evaluation.model_set import ModelSet
from procdoe.evaluation.run_noise import RunNoise
from procdoe.evaluation.runner import BudgetSpent

CUT_SHORT = "The budget ran out while a rival was fitted, so T may be lower."
# The instructions for the drawn values of one fit, and for handling one entry of a Jacobian.
_SCREENING_WORK = 2e8
_ENTRY_WORK = 300


@dataclass(frozen=True)
class FitEffort:
    """How much a fit may spend."""

    least_draws: int
    most_draws: int
    starts: int  # The descents from drawn values, and the minima that are kept.
    steps: int  # Of one descent.
    precision: float  # A descent ends when it could gain less than this share of the misfit.


_THOROUGH = FitEffort(40, 2048, 4, 300, 1e-9)
_SPARING = FitEffort(10, 10, 1, 12, 1e-5)  # Where the rival's evaluations are slow or limited.


class RivalFit:
    """Fits the rival with a given `number`. `earlier` gives its rows [J, Δ] for the runs so far.

    Those are spread over the `total` effort of the new runs. The rival's values come and go as
    the rows of `TCriterionBackend`, which have the given `width`.
    """

    def __init__(
        self, model_set: ModelSet, number: int, width: int, earlier: Linearise | None, total: float
    ) -> None:
        self.name = model_set.rival_models[number].name
        self.space = ParameterSpace(model_set.rival_models[number].model.parameters)
        self.size = len(self.space.start)
        self._model_set = model_set
        self.number = number
        self._padding = width - 1 - self.size
        self._earlier = lambda values: (
            earlier(values) / math.sqrt(total)
            if earlier
            else np.zeros((len(values), 0, self.size + 1))
        )

    @property
    def is_sparing(self) -> bool:
        """Whether the rival's evaluations are slow or limited."""
        model_set = self._model_set
        is_limited = model_set.is_expensive or math.isfinite(model_set.remaining)
        return model_set.is_paid[self.number] and is_limited

    def encode(self, values: Array) -> Array:
        """Return the row (width,) that stands for the rival's `values`."""
        return np.hstack([self.number, values, np.zeros(self._padding)])

    def decode(self, thetas: Array) -> Array:
        """Return the values (n, parameters) in those of the rows `thetas` that belong to this rival."""
        return thetas[thetas[:, 0] == self.number, 1 : 1 + self.size]

    def compute_earlier_rows(self, theta: Array) -> Array:
        """Return the rows (any, width) of the runs so far, padded like the backend's Jacobians."""
        rows = self._earlier(self.decode(theta[None]))[0]
        return np.insert(rows, [self.size] * self._padding, 0, axis=1)

    def find_minima(
        self,
        points: Array,
        runs: Array,
        known: Array,
        breadth: float,
        rng: np.random.Generator,
        with_earlier: bool = True,
    ) -> tuple[Array, Array, tuple[str, ...]]:
        """Return the lowest minima as rows, their misfits, and notes on why lower ones may exist.

        `runs` (n,) are the runs at `points` for each unit of effort. The descents start from this
        rival's rows among `known`, and from `breadth` times the usual number of drawn values.
        """
        model_set = self._model_set
        effort = _SPARING if self.is_sparing else _THOROUGH
        own = model_set.rival_models[0].model
        truth = model_set.run_model(0, points, get_values(own.parameters))
        noise = RunNoise(own)

        def linearise(values: Array) -> Array:
            tiled = np.tile(np.arange(len(points)), len(values))
            answer = model_set.run_model(self.number, points[tiled], values.repeat(len(points), 0))
            with np.errstate(all="ignore"):
                columns = np.dstack([answer.jacobians, truth.outputs[tiled] - answer.outputs])
                rows = noise.whiten(points[tiled], truth.take(tiled), columns)
                rows *= np.sqrt(runs[tiled, None, None])
            rows = rows.reshape(len(values), -1, 1 + self.size)
            return np.hstack([rows, self._earlier(values)]) if with_earlier else rows

        # A thorough fit takes each start on both of the method's paths.
        starts = self.decode(known)[: 2 * effort.starts].repeat(min(effort.starts, 2), axis=0)
        descents = Descents.start(linearise, self.space, starts)
        backend = model_set.rival_models[self.number].model.backend
        precision = max(backend.precision, effort.precision)
        work = len(points) * (backend.work + _ENTRY_WORK * truth.outputs.shape[1] * (1 + self.size))
        draws = breadth * np.clip(_SCREENING_WORK / work, effort.least_draws, effort.most_draws)
        doubts = []
        if self.is_sparing and self.size:
            draws = min(draws, model_set.remaining / (effort.steps * len(points)))
            doubts.append(
                f"To save evaluations, {self.name!r} was fitted from few starts. A minimum that "
                "they missed would lower T."
            )
        try:
            if draws > 3 and self.size:
                drawn = search_minima(
                    linearise,
                    self.space,
                    self.space.start,
                    int(draws),
                    rng,
                    may_step=not self.is_sparing,
                )
                descents += drawn[: effort.starts]
            descents.descend(effort.steps, precision)
            # A few more steps show whether the lowest has stopped falling.
            descents = descents.rank()[: effort.starts]
            before = descents.squares[:1]
            descents.descend(effort.steps // 10, effort.precision)
            if (descents.squares[:1] < (1 - 1e-4) * before).any():
                doubts.append(
                    f"The fit of {self.name!r} was still improving, so T may be lower. Bound its "
                    "parameters."
                )
        except BudgetSpent:
            doubts.append(CUT_SHORT)
        descents = descents.rank()
        if not len(descents):
            raise ModelError(
                f"{self.name!r} fails at some of the experiments, at all values tried. Give it "
                "better values or bounds."
            )
        return np.array(list(map(self.encode, descents.thetas))), descents.squares, tuple(doubts)
