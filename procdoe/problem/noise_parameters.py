"""Finding the noise parameters: the free parameters that only the formulas of sigmas use.

A fit estimates them, and a design keeps them at their values. A model may be a black box, so they are
found by simulation: a change of a noise parameter changes no output.
"""

import numpy as np

from procdoe.core.sampling import SobolSequence
from procdoe.core.variables import get_names, get_values, vary_one_at_a_time
from procdoe.models.rigs.spec import list_rigs
from procdoe.problem.laboratory import Laboratory

_POINTS = 32  # For each rig. A black box gets one.


def find_noise_parameters(laboratory: Laboratory) -> tuple[str, ...]:
    """Return the names of the noise parameters. Without a free parameter in a sigma, it costs nothing."""
    model = laboratory.model
    backend = model.backend
    formulas = [item.formula for rig in list_rigs(model) for item in rig.model.outputs]
    used = {name for formula in formulas if formula for name in formula.parameters}
    names = get_names(model.parameters)
    columns = [column for column, name in enumerate(names) if name in used]
    if not columns:
        return ()
    space = laboratory.space
    count = (1 if backend.is_black_box else _POINTS) * len(space.parts)
    points = laboratory.candidates
    if points is None:
        points = space.sample(count, SobolSequence(space.dimension, 0))
    points = np.random.default_rng(0).permutation(points)[:count]
    theta = get_values(model.parameters)
    raised, lowered = vary_one_at_a_time(theta, model.parameters, 0.5)[:, columns]
    is_at_bound = (raised == theta).all(axis=1, keepdims=True)
    try:
        first, *others = (
            backend.simulate(points, values).outputs
            for values in (theta, *np.where(is_at_bound, lowered, raised))
        )
    finally:
        backend.release()
    return tuple(
        names[column]
        for column, outputs in zip(columns, others, strict=True)
        if np.allclose(outputs, first, 100 * backend.output_noise, atol=0, equal_nan=True)
    )
