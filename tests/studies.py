"""Small models with known answers, and checks that share no code with procdoe's own."""

import itertools
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import procdoe as doe

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"


def shared(*parts):
    path = ROOT.parent.joinpath("shared", *parts)
    if not path.exists():
        pytest.skip(f"the reference data ../shared/{'/'.join(parts)} are not beside this checkout")
    return path


def rate(x, p):
    return {"rate": p["vmax"] * x["s"] / (p["km"] + x["s"])}


def enzyme(function=rate, kind=doe.ExplicitModel, top=10, km=1.5, sigma=0.1, **more):
    return kind(
        function,
        inputs=[doe.Input("s", 0, top, unit="mM")],
        parameters=[doe.Parameter("vmax", 2.0), doe.Parameter("km", km)],
        outputs=[doe.Output("rate", sigma=sigma, unit="mM/s")],
        **more,
    )


def enzyme_optimum(top=10, km=1.5):
    return np.array([[km * top / (2 * km + top)], [top]])


def polynomial(degree, x=None):
    names = [f"b{power}" for power in range(degree + 1)]
    return doe.ExplicitModel(
        lambda x, p: {"y": sum(p[name] * x["x"] ** power for power, name in enumerate(names))},
        [x or doe.Input("x", -1, 1)],
        [doe.Parameter(name, 1.0) for name in names],
        [doe.Output("y", 1.0)],
    )


def linear(terms, inputs, kind=doe.ExplicitModel):
    """y = Σ bᵢ · terms(x)[i]."""
    count = len(terms({item.name: 0.5 for item in inputs}))
    return kind(
        lambda x, p: {"y": sum(p[f"b{i}"] * term for i, term in enumerate(terms(x)))},
        inputs,
        [doe.Parameter(f"b{i}", 1.0) for i in range(count)],
        [doe.Output("y", 1.0)],
    )


def decay(k=1.0, top=10):
    return doe.ExplicitModel(
        lambda x, p: {"c": ca.exp(-p["k"] * x["t"])},
        [doe.Input("t", 0, top)],
        [doe.Parameter("k", k, scale=1)],
        [doe.Output("c", 1.0)],
    )


def series(times=(0.5, 1, 2, 4), k1=1.0, k2=0.3, sigma=0.01, **more):
    """A → B → C."""
    return doe.DynamicModel(
        lambda s, x, p: {"A": -p["k1"] * s["A"], "B": p["k1"] * s["A"] - p["k2"] * s["B"]},
        [doe.Input("A0", 0.5, 2, "mol/l")],
        [doe.Parameter("k1", k1), doe.Parameter("k2", k2)],
        [doe.Output("A", sigma, "mol/l"), doe.Output("B", sigma, "mol/l")],
        states=[doe.State("A", "A0"), doe.State("B", 0)],
        times=times,
        time_unit="h",
        **more,
    )


def series_solution(a0, t, k1=1.0, k2=0.3):
    t = np.asarray(t)
    return a0 * np.exp(-k1 * t), a0 * k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))


def sensitivities(model, points):
    sigmas = np.array([item.sigma or 1 for item in model.outputs])
    scales = np.array([item.scale or abs(item.value) or 1 for item in model.parameters])
    return model.jacobian(points) * scales / sigmas[:, None]


def information(model, points, weights):
    rows = sensitivities(model, points)
    return np.einsum("n,nmi,nmj->ij", weights, rows, rows)


def log10_det(model, design):
    return np.linalg.slogdet(information(model, design.points, design.weights))[1] / np.log(10)


def d_bound(model, design, points):
    """The equivalence theorem's bound over `points`."""
    inverse = np.linalg.inv(information(model, design.points, design.weights))
    rows = sensitivities(model, points)
    return len(inverse) / np.einsum("nmi,ij,nmj->n", rows, inverse, rows).max()


def grid(model, levels):
    axes = [np.linspace(item.lower, item.upper, levels) for item in model.inputs]
    return np.array(list(itertools.product(*axes)))


def differenced_jacobian(model, points, step=1e-5):
    columns = []
    for item in model.parameters:
        h = step * (abs(item.value) or 1)
        up, down = (
            model.with_values({item.name: item.value + s}).simulate(points) for s in (h, -h)
        )
        columns.append((up - down) / (2 * h))
    return np.stack(columns, axis=-1)


def random_points(model, count, seed=0):
    lower, upper = np.array([(item.lower, item.upper) for item in model.inputs]).T
    return np.random.default_rng(seed).uniform(lower, upper, (count, len(lower)))


def assert_close_jacobians(found, expected, tolerance):
    errors = np.abs(found - expected).max(axis=(1, 2)) / np.abs(expected).max(axis=(1, 2))
    assert errors.max() < tolerance


def simulated_results(model, points, rng=None):
    """A table of results, with noise if `rng` is given."""
    points = np.asarray(points, dtype=float)
    readings = model.simulate(points)
    if rng is not None:
        readings = readings + rng.normal(size=readings.shape) * [
            o.sigma or 0.05 for o in model.outputs
        ]
    names = [item.name for item in (*model.inputs, *model.outputs)]
    return dict(zip(names, np.hstack([points, readings]).T, strict=True))
