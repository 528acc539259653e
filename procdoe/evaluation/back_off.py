"""Making the limits on a model's predictions hold where the parameters and the inputs are uncertain.

A limit's *slack* is at least 0 where it holds. For a limit that must hold with a probability, the model
is simulated at sigma points: at that quantile, on both sides of each independent error. If the slack
falls by Δ⁺ and Δ⁻ there, it is backed off by the larger of

    ‖max(Δ⁺, Δ⁻)‖    and    ‖(Δ⁺ − Δ⁻)/2‖ + Σ (Δ⁺ + Δ⁻)/2,

with the norms and the sum over the errors. Both are exact for a linear model, and for one error. The
second is right to second order for a function of one combination of the errors, such as an Arrhenius
term. The first keeps a prediction that saturates on the safe side.

A limit counts as broken where the model has no valid solution at the parameters' sigma points.

Over ranges of the parameters, the slacks are simulated in all corners. Of too many, those are taken
towards which a slack falls, together with their neighbours.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.special import ndtri

from procdoe.core.aliases import Array
from procdoe.core.constraints import DEFAULT_PROBABILITY, Constraint
from procdoe.core.space import group_rows
from procdoe.core.variables import get_bounds, get_names, get_values
from procdoe.evaluation.runner import Runner
from procdoe.models.backend import Response
from procdoe.models.spec import ModelSpec
from procdoe.problem.caution import SigmaPoints
from procdoe.problem.scenarios import tabulate_scenarios
from procdoe.problem.study import Study

# A slack that is so many times as large as its linearised fall over the ranges needs no corner.
_FAR = 100
_MOST_RANGES = 6  # For which all corners are simulated.


def compute_slack_blocks(
    model: ModelSpec, limits: Sequence[Constraint], response: Response
) -> list[Array]:
    """Return the slacks (n, any) of the model's own inequalities, and then of each side of the `limits`."""
    blocks = [response.slacks]
    outputs = get_names(model.outputs)
    for limit in limits:
        name = str(limit.quantity)
        if name in outputs:
            low = response.outputs[:, [outputs.index(name)]]
            high = low
        else:
            low, high = model.backend.state_range(name, response.solver_state)
        if math.isfinite(limit.lower):
            blocks.append(low - limit.lower)
        if math.isfinite(limit.upper):
            blocks.append(limit.upper - high)
    return blocks


def find_valid(model: ModelSpec, response: Response) -> Array:
    """Return a mask (n,) of the points at which the model is solved within the bounds of its states."""
    bounds = response.slacks[:, response.slacks.shape[1] - len(model.backend.bound_families) :]
    return np.asarray(response.solved & (bounds >= 0).all(axis=1))


def list_sides(limits: Sequence[Constraint]) -> list[tuple[Constraint, float, int]]:
    """Return each side of the `limits`: its constraint, its bound, and 1 for an upper one or else −1."""
    sides = [(item, *side) for item in limits for side in ((item.lower, -1), (item.upper, 1))]
    return [side for side in sides if math.isfinite(side[1])]


def list_probabilities(study: Study) -> list[float]:
    """Return the distinct probabilities above 0.5 of a study's limits and its model's own inequalities."""
    probabilities = {item.probability for item in study.limits}
    if study.models[0].backend.inequality_names:
        probabilities.add(DEFAULT_PROBABILITY)
    return sorted(probabilities - {0.5})


class BackOff:
    """Gives the slacks of a study's limits, after allowing for all that is uncertain."""

    def __init__(self, study: Study, runner: Runner) -> None:
        self._model = study.models[0]
        self._limits = study.limits
        self._runner = runner
        self._sigma_points = study.caution.sigma_points
        if self._model.effect_count and not self._sigma_points:
            centres = tabulate_scenarios(study.scenarios, self._model.parameters)
            self._sigma_points = tuple(
                SigmaPoints(probability, centre, np.zeros((2, 0, len(centre))))
                for centre in centres
                for probability in list_probabilities(study)
            )
        self._corners = None  # The lowest and the highest values of the parameters.
        if study.caution.heeds_corners and study.scenarios and study.scenarios.ranges:
            ranges = study.scenarios.ranges
            ends = ranges.values(np.outer([0, 1], np.ones(len(ranges.parameter_names))))
            parameters = self._model.parameters
            self._corners = np.array(
                [[end.get(item.name, item.value) for item in parameters] for end in ends]
            )

    @property
    def simulations(self) -> int:
        """About how many simulations one point takes. With 0, no slack is backed off."""
        effects = self._model.effect_count
        count = sum(1 + 2 * (sigmas.ends.shape[1] + effects) for sigmas in self._sigma_points)
        if self._corners is None:
            return count
        return count + 2 ** min(int((self._corners[1] > self._corners[0]).sum()), _MOST_RANGES)

    def compute_slacks(self, points: Array, widths: Sequence[int]) -> Array:
        """Return the slacks (n, any) of all blocks, which have these `widths`.

        Those of the bounds of states are left as infinity. NaN means that a limit cannot be kept.
        """
        sides = [side[0].probability for side in list_sides(self._limits)]
        probabilities = np.repeat([DEFAULT_PROBABILITY, *sides], widths)
        probabilities[widths[0] - len(self._model.backend.bound_families) : widths[0]] = 0
        slacks = np.full((len(points), len(probabilities)), np.inf)
        for sigmas in self._sigma_points:
            columns = probabilities == sigmas.probability
            if columns.any():
                found = self._compute_quantiles(points, sigmas, len(columns))
                slacks[:, columns] = np.minimum(slacks, found)[:, columns]
        if self._corners is not None and probabilities.any():
            found = self._compute_in_corners(points, self._corners, probabilities > 0)
            slacks = np.minimum(slacks, found)
        return slacks

    def _compute_quantiles(self, points: Array, sigmas: SigmaPoints, width: int) -> Array:
        """Return the slacks (n, width) that are kept with the probability of `sigmas`."""
        thetas = np.vstack([sigmas.centre, *sigmas.ends.swapaxes(0, 1)])
        tables = [*self._simulate_each(points, thetas, width)]
        for shifted, theta, model in self._list_effects(points, sigmas):
            simulate = self._runner.simulate if model is self._model else model.backend.simulate
            tables.append(
                self._simulate(shifted, np.tile(theta, (len(points), 1)), width, simulate)
            )
        falls = (tables[0] - np.array(tables))[1:].reshape(len(tables) // 2, 2, len(points), width)
        # An input's error may lead out of the model's range. Then the other side stands for both.
        effects = falls[sigmas.ends.shape[1] :]
        effects[:] = np.where(np.isnan(effects), -effects[:, ::-1], effects)
        by_worst = np.linalg.norm(falls.max(axis=1).clip(0), axis=0)
        slopes = (falls[:, 0] - falls[:, 1]) / 2
        by_expansion = np.linalg.norm(slopes, axis=0) + falls.mean(axis=1).sum(axis=0)
        return np.asarray(tables[0] - np.maximum(by_worst, by_expansion))

    def _list_effects(
        self, points: Array, sigmas: SigmaPoints
    ) -> Iterator[tuple[Array, Array, ModelSpec]]:
        """Yield the points, the values and the model on both sides of each declared random effect."""
        model = self._model
        reaches = ndtri(sigmas.probability) * np.array([-1, 1])
        for axis, item in zip(np.eye(len(model.inputs)), model.inputs, strict=True):
            if item.sigma and item.levels is None:
                for reach in reaches:
                    yield points + reach * item.sigma * axis, sigmas.centre, model
        names = get_names(model.parameters)
        for parameter in model.declared:
            spread = math.hypot(*(value or 0 for value in parameter.between.values()))
            for step in reaches * spread if spread else ():
                if parameter.fixed:
                    value = np.clip(parameter.value + step, parameter.lower, parameter.upper)
                    yield points, sigmas.centre, model.with_values({parameter.name: value})
                else:
                    theta = sigmas.centre + step * np.equal(names, parameter.name)
                    yield points, theta.clip(*get_bounds(model.parameters)), model

    def _compute_in_corners(self, points: Array, ends: Array, columns: Array) -> Array:
        """Return the least slacks (n, any) in the corners for the mask `columns`, and else infinity."""
        middle = get_values(self._model.parameters).clip(*ends)
        varied = np.flatnonzero(ends[1] > ends[0])
        if len(varied) > _MOST_RANGES:
            cases = self._pick_corners(points, ends, middle, columns)
        else:
            sides = [(0, 1)] * len(varied)
            cases = np.array(list(itertools.product(range(len(points)), *sides)))
        slacks = np.full((len(points), len(columns)), np.inf)
        if len(cases):
            owners = cases[:, 0].astype(int)
            corners = np.tile(middle, (len(cases), 1))
            corners[:, varied] = np.where(cases[:, 1:], ends[1, varied], ends[0, varied])
            found = self._simulate(points[owners], corners, len(columns), self._runner.simulate)
            with np.errstate(invalid="ignore"):
                np.minimum.at(slacks, owners, np.where(columns, found, np.inf))
        return slacks

    def _pick_corners(self, points: Array, ends: Array, middle: Array, columns: Array) -> Array:
        """Return rows of a point's number and a corner, which has 1 for each upper end of a range."""
        axes = np.eye(len(middle), dtype=bool)[ends[1] > ends[0]]
        thetas = np.vstack([np.where(axes, end, middle) for end in ends])
        low, high = np.split(self._simulate_each(points, thetas, len(columns)), 2)
        is_far = np.minimum(low, high).min(axis=0) >= _FAR * np.abs(high - low).sum(axis=0)
        rows, near = np.nonzero(~is_far & columns)
        picked = np.column_stack([rows, ~(high >= low)[:, rows, near].T])
        flips = np.diag(np.arange(1 + len(axes)) > 0)
        return group_rows(np.concatenate(picked[:, None] ^ flips))[0] if len(rows) else picked

    def _simulate_each(self, points: Array, thetas: Array, width: int) -> Array:
        """Return the slacks (thetas, n, width) at all points, for each row of `thetas`."""
        tiled = np.tile(points, (len(thetas), 1))
        repeated = np.repeat(thetas, len(points), axis=0)
        slacks = self._simulate(tiled, repeated, width, self._runner.simulate)
        return slacks.reshape(len(thetas), len(points), width)

    def _simulate(
        self, points: Array, thetas: Array, width: int, simulate: Callable[[Array, Array], Response]
    ) -> Array:
        """Return the slacks (n, width), with NaN where the model has no valid solution."""
        response = simulate(points, thetas)
        if not response.solved.any():
            return np.full((len(points), width), np.nan)
        slacks = np.hstack(compute_slack_blocks(self._model, self._limits, response))
        # A backend that compares models puts the rivals' slacks first. Those stay as they are.
        slacks = np.pad(slacks, [(0, 0), (width - slacks.shape[1], 0)], constant_values=1e100)
        return np.where(find_valid(self._model, response)[:, None], slacks, np.nan)
