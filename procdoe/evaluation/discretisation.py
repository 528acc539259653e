"""The discretisation error of a pyomo.dae model, as part of the final check.

The model is solved again on a finer mesh, and Richardson's extrapolation turns the change in each
output into its error. That must stay under a tenth of the output's sigma.
"""

import math

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import ModelError, join_names
from procdoe.core.variables import describe_point
from procdoe.models.backend import Response
from procdoe.models.pyomo.mesh import MeshBackend
from procdoe.models.spec import ModelSpec

_ALLOWED_ERROR = 0.1  # In sigmas.
_RICHARDSON = 4 / 3  # The error over the change, if a scheme of order 2 or more halves its steps.
# As shares of its signal's largest value: the most that a design takes an unstated sigma for, and the
# least that a fit does. A fit to exact data finds a sigma of about 0, which no mesh could meet.
_UNKNOWN_SIGMA = 1e-2
_LEAST_SIGMA = 1e-5
_REFINED = (
    "The Pyomo model's mesh was refined, so that its discretisation error is under a tenth of a sigma. "
    "`simulate` and `jacobian` keep the mesh that you gave."
)
_WAY_OUT = "If the model is meant to be discrete, pass discrete=True."


def check_discretisation(
    model: ModelSpec, points: Array, response: Response, sigmas: Array | None
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the faults and the notes on the mesh behind a `response`. Most models have no mesh.

    `sigmas` (n, outputs) replace those of the model, and are infinite where nothing was measured.
    """
    backend = model.whole
    if not isinstance(backend, MeshBackend):
        return (), ()
    meshes = backend.meshes
    try:
        finer = meshes[backend.level + 1].solve_again(response.solver_state)
    except ModelError as error:
        return (
            f"The discretisation error cannot be measured, since {error}. See for yourself that twice "
            "as many finite elements change nothing, and then pass discrete=True.",
        ), ()
    sigmas = _choose_sigmas(model, points, np.fmax(np.abs(response.outputs), np.abs(finer)), sigmas)

    def measure(outputs: Array) -> Array:
        errors = _RICHARDSON * np.abs(outputs - finer) / sigmas
        return np.where(np.isinf(sigmas) | (outputs == finer), 0, errors)

    errors = measure(response.outputs)
    if np.isnan(errors).any():
        where = describe_point(model.inputs, points[np.isnan(errors).any(axis=1).argmax()])
        return (
            f"The model has no solution on a finer mesh{where and ' at '}{where}, so its discretisation "
            f"error is unknown. Use more finite elements. {_WAY_OUT}",
        ), ()
    if errors.max() <= _ALLOWED_ERROR:
        return (), (_REFINED,) if backend.level else ()
    # The advice is for the mesh that the user has given.
    own = np.fmax(measure(meshes[0].solve_again(response.solver_state)), errors)
    row, output = np.unravel_index(own.argmax(), own.shape)
    where = describe_point(model.inputs, points[row])
    needed = join_names(
        f"{math.ceil(count * (own.max() / _ALLOWED_ERROR) ** (1 / order)):,} in {name}"
        for name, count, order in meshes.axes
    )
    return (
        f"The Pyomo model's mesh is too coarse: {model.outputs[output].name} is off by {own.max():.2g} "
        f"sigma{where and ' at '}{where}. For a tenth of a sigma, its scheme needs about this many finite "
        f"elements: {needed}. {_WAY_OUT}",
    ), ()


def _choose_sigmas(model: ModelSpec, points: Array, outputs: Array, sigmas: Array | None) -> Array:
    """Return the sigma (n, outputs) by which each error is judged."""
    signals = np.unique(model.signals, return_inverse=True)[1]
    largest = np.zeros(len(signals))
    np.fmax.at(largest, signals, np.fmax.reduce(np.abs(outputs)))
    # An unstated sigma is measured against its signal, and a stated one counts as it is.
    sizes = np.where(model.noise.unstated, largest[signals], np.nan)
    if sigmas is None:
        sigmas = np.fmin(model.noise_at(points).deviations(outputs), _UNKNOWN_SIGMA * sizes)
    rounding = _LEAST_SIGMA**2 * largest.max()  # For an output that is 0.
    return np.fmax(sigmas, np.fmax(_LEAST_SIGMA * sizes, rounding))
