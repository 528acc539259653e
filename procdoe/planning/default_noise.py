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
from procdoe.noise.estimate import NoiseEstimate
from procdoe.problem.study import Study

SHARE_OF_SPREAD = 0.05
_PROPORTIONAL_DOWN_TO = 0.01  # Of an output's largest size.
_SIGMAS_TO_DETECT = 3  # A detection limit is so many standard deviations of a blank.
# The instructions for the points that show the outputs' sizes, and the limits on their number.
_WORK = 2e8
_POINTS = (16, 1024)


@dataclass(frozen=True, eq=False)
class AssumedNoise:
    """A study whose outputs state the assumed sigmas, with the notes and the black-box calls for that."""

    study: Study
    notes: list[str]
    calls: int = 0


def assume_noise(study: Study) -> AssumedNoise:
    """Return `study` with default sigmas. One quantity alone without a sigma keeps that of 1."""
    model = study.model
    unstated = np.flatnonzero(model.noise.unstated).tolist()
    if len({model.signals[index] for index in unstated}) < 2:
        unstated = []
    proportional = np.flatnonzero(model.noise.absolute == 0).tolist()
    if not (unstated or proportional):
        return AssumedNoise(study, [])
    predictions, calls = _predict_outputs(study)

    kinds = defaultdict(list)  # The outputs that share a sigma.
    for index in unstated:
        unit = model.outputs[index].unit
        kinds[(unit, "") if unit else ("", model.signals[index])].append(index)
    spreads: dict[int, float] = {}
    for columns in kinds.values():
        values = predictions[:, columns].compressed()
        spread = values.std() if len(values) else 0
        # A quantity that does not vary, but for rounding, still has a size.
        size = np.abs(values).max(initial=0)
        spreads |= dict.fromkeys(
            columns, SHARE_OF_SPREAD * (spread if spread > 1e-9 * size else size)
        )

    floors = {}
    for index in proportional:
        item = model.outputs[index]
        values = predictions[:, np.equal(model.signals, model.signals[index])].compressed()
        smallest = _PROPORTIONAL_DOWN_TO * np.abs(values).max(initial=0)
        floors[index] = smallest * model.noise.relative[index]
        if item.detection_limit:
            floors[index] = abs(item.detection_limit) / _SIGMAS_TO_DETECT

    notes = []
    sigmas: dict[str, float] = {}
    for found, sentence in (
        (
            spreads,
            f"Where no sigma is stated, {100 * SHARE_OF_SPREAD:g} % of the spread is assumed",
        ),
        (floors, "Proportional noise is taken to have a floor"),
    ):
        sigmas |= {
            model.outputs[index].name: float(value) for index, value in found.items() if value
        }
        listed = {
            f"{model.signals[index]} {value:.3g} {model.outputs[index].unit}".strip(): None
            for index, value in found.items()
            if value
        }
        if listed:
            notes.append(f"{sentence}: {join_names(listed)}. State `sigma` if you know it.")
    estimate = NoiseEstimate(sigmas=sigmas)
    models = [model.with_noise(estimate), *study.models[1:]]
    return AssumedNoise(study.with_models(models), notes, calls)


def _predict_outputs(study: Study) -> tuple[np.ma.MaskedArray, int]:
    """Return the outputs (n, outputs) over the design space, masked where unknown, and the calls."""
    model = study.model
    count = int(np.clip(_WORK / (model.backend.work or 1), *_POINTS)) * len(study.space.parts)
    points: Array
    if study.candidates is None:
        points = study.space.sample(count, SobolSequence(study.space.dimension, 0))
    else:
        points = np.random.default_rng(0).permutation(study.candidates)[:count]
    try:
        with restore_user_threads():
            response = model.backend.simulate(points, get_values(model.parameters))
    finally:
        model.backend.release()
    is_unknown = ~(np.isfinite(response.outputs) & model.find_read(points))
    return np.ma.masked_array(response.outputs, is_unknown), response.calls
