"""Names, the order of the variables and their units change no design's efficiency."""

import numpy as np
import pytest

import procdoe as doe

SIZE = 4


def generate(seed, names="abcd", order=range(SIZE), factors=(1,) * SIZE, shifts=(0,) * SIZE):
    """A random rate law of four inputs in [0, 1], which the model is given as factor · x + shift."""
    rng = np.random.default_rng(seed)
    values = {"top": 2} | {f"k{i}": 10 ** rng.uniform(-4, 0) for i in range(SIZE)}
    is_saturating = rng.random(SIZE) < 0.5

    def outputs(x, p):
        y = p["top"]
        for i, name in enumerate(names):
            s = (x[name] - shifts[i]) / factors[i] / p[f"k{i}"]
            y = y * (0.2 + (s / (1 + s) if is_saturating[i] else np.exp(-s)))
        return {"y": factors[0] * y}

    parameters = [doe.Parameter(*item) for item in values.items()]
    return doe.ExplicitModel(
        outputs,
        [doe.Input(names[i], shifts[i], shifts[i] + factors[i]) for i in order],
        [parameters[0], *(parameters[1 + i] for i in order)],
        [doe.Output("y", 0.01 * factors[0])],
    )


@pytest.mark.parametrize(
    "arguments", [{}, {"runs": 6}, {"method": "surrogate", "budget": 25}], ids=str
)
def test_numbered_names_give_the_very_same_design(arguments):
    plain, numbered = (
        doe.optimize(generate(0, names), **arguments).design
        for names in ("abcd", [f"x{i}" for i in range(SIZE)])
    )
    np.testing.assert_array_equal(plain.points, numbered.points)
    np.testing.assert_array_equal(plain.weights, numbered.weights)


@pytest.mark.parametrize("seed", range(4))
def test_order_and_units_leave_the_efficiency(seed):
    rng = np.random.default_rng(seed)
    factors = 10 ** rng.uniform(-6, 6, SIZE)
    changes = (
        {},
        {"order": rng.permutation(SIZE)},
        {"factors": factors},
        {"factors": factors, "shifts": factors * rng.uniform(-3, 3, SIZE)},
    )
    values = [doe.optimize(generate(seed, **change)).log10_det for change in changes]
    assert 10 ** (-np.ptp(values) / (SIZE + 1)) > 0.9999
