"""The noise that a design assumes where the model leaves it open. It depends on no unit.

Several quantities without a sigma each get a share of their own spread over the design space. Noise that
is only proportional gets a floor, since a design would otherwise seek readings near 0 as exact ones.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.blas import restore_user_threads
from procdoe.core.errors import join_names
from procdoe.core.sampling import SobolSequence
from procdoe.core.variables import get_values
from procdoe.models.spec import ModelSpec
from procdoe.noise.estimate import NoiseEstimate
from procdoe.problem.study import Study
from procdoe.solvers.search.proposals import draw_points

SHARE_OF_SPREAD = 0.05
# As shares of a quantity's largest size: where its noise stops falling, and what counts as 0.
_PROPORTIONAL_DOWN_TO = 0.01
_VANISHING = 1e-6
_SIGMAS_TO_DETECT = 3  # A detection limit is so many standard deviations of a blank.
# The instructions for the points that show the outputs' sizes, and the limits on their number.
_WORK = 2e8
_POINTS = (16, 1024)


@dataclass(frozen=True, eq=False)
class AssumedNoise:
    """A study whose outputs state the assumed sigmas, with the notes and the black-box calls for that."""

    study: Study
    notes: list[str]
    calls: int


def assume_noise(study: Study, has_runs: bool) -> AssumedNoise:
    """Return `study` with default sigmas. One quantity alone without a sigma keeps that of 1.

    Unless the design `has_runs`, proportional noise gets a floor only where its quantity vanishes.
    """
    model = study.model
    count = int(np.clip(_WORK / (model.backend.work or 1), *_POINTS)) * len(study.space.parts)
    rng = np.random.default_rng(0)
    listed = None if study.candidates is None else rng.permutation(study.candidates)[:count]
    calls = []

    def predict(points: Array) -> np.ma.MaskedArray:
        try:
            with restore_user_threads():
                response = model.backend.simulate(points, get_values(model.parameters))
        finally:
            model.backend.release()
        calls.append(response.calls)
        is_known = np.isfinite(response.outputs) & model.find_read(points)
        return np.ma.masked_array(response.outputs, ~is_known)

    spreads = {}
    if len(set(np.compress(model.noise.unstated, model.signals))) > 1:
        sobol = SobolSequence(study.space.dimension, 0)
        even = study.space.sample(count, sobol) if listed is None else listed
        spreads = _share_spreads(model, predict(even))
    floors = {}
    if model.noise.is_only_relative.any():
        # Extreme sizes lie in corners, or decades close to a bound.
        extreme = draw_points(study.space, count, rng) if listed is None else listed
        floors = _choose_floors(model, predict(extreme), has_runs) if len(extreme) else {}

    notes = [
        *_describe(
            model, spreads, f"Without a sigma, {100 * SHARE_OF_SPREAD:g} % of the spread is assumed"
        ),
        *_describe(model, floors, "Proportional noise is taken to have a floor"),
    ]
    if sigmas := {model.outputs[index].name: value for index, value in (spreads | floors).items()}:
        study = study.with_models([model.with_noise(NoiseEstimate(sigmas)), *study.models[1:]])
    return AssumedNoise(study, notes, sum(calls))


def _share_spreads(model: ModelSpec, predictions: np.ma.MaskedArray) -> dict[int, float]:
    """Return a sigma for each output that states none, by its number. Those in one unit share theirs."""
    kinds = defaultdict(list)
    for index in np.flatnonzero(model.noise.unstated).tolist():
        unit = model.outputs[index].unit
        kinds[(unit, "") if unit else ("", model.signals[index])].append(index)
    sigmas: dict[int, float] = {}
    for columns in kinds.values():
        values = predictions[:, columns].compressed()
        if values.any():
            # A quantity that does not vary, but for rounding, still has a size.
            size = np.abs(values).max()
            spread = values.std() if values.std() > _VANISHING**2 * size else size
            sigmas |= dict.fromkeys(columns, float(SHARE_OF_SPREAD * spread))
    return sigmas


def _choose_floors(
    model: ModelSpec, predictions: np.ma.MaskedArray, has_runs: bool
) -> dict[int, float]:
    """Return a sigma for outputs whose noise is only proportional, by their numbers."""
    floors = {}
    for index in np.flatnonzero(model.noise.is_only_relative).tolist():
        sizes = np.abs(predictions[:, np.equal(model.signals, model.signals[index])].compressed())
        if limit := model.outputs[index].detection_limit:
            floors[index] = abs(limit) / _SIGMAS_TO_DETECT
        elif sizes.any() and (has_runs or sizes.min() < _VANISHING * sizes.max()):
            floors[index] = float(model.noise.relative[index] * _PROPORTIONAL_DOWN_TO * sizes.max())
    return floors


def _describe(model: ModelSpec, sigmas: dict[int, float], opening: str) -> list[str]:
    """Return the note that lists some assumed `sigmas`, if there are any."""
    listed = dict.fromkeys(
        f"{model.signals[index]} {value:.3g} {model.outputs[index].unit}".strip()
        for index, value in sigmas.items()
    )
    return [f"{opening}: {join_names(listed)}. State `sigma` if you know it."] if listed else []
