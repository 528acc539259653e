"""Random pairs of a truth and its rivals, and their T by brute force that shares nothing with procdoe."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares, linprog

import procdoe as doe

# Each has a formula, values, and bounds.
LAWS = {
    "line": (lambda x, a, b: a + b * x, (1, 1), (-np.inf, np.inf)),
    "cubic": (
        lambda x, a, b, c, d: a + b * x + c * x**2 + d * x**3,
        (1, 1, 1, 1),
        (-np.inf, np.inf),
    ),
    "saturation": (lambda x, a, b: a * x / (b + x), (2, 1), (0.01, 50)),
    "rise": (lambda x, a, b: a * (1 - np.exp(-b * x)), (2, 1), (0.01, 30)),
    "hill": (lambda x, a, b, c: a * x**c / (b**c + x**c), (2, 1, 2), (0.2, 6)),
    "inhibition": (lambda x, a, b, c: a * x / (b + x + x**2 / c), (3, 1, 2), (0.05, 20)),
    "power": (lambda x, a, b: a * x**b, (1, 0.5), (0.1, 3)),
    "series": (lambda x, a, b, c: a * (np.exp(-b * x) - np.exp(-c * x)), (3, 0.3, 2), (0.05, 8)),
    "wave": (lambda x, a, b: a * np.sin(b * x), (1, 0.5), (0.1, 6)),
    "bump": (lambda x, a, b: a * np.exp(-4 * (x - b) ** 2), (1, 1), (0.1, 5)),
    "tight": (lambda x, a, b, c: a + b * x - c * x**2, (0.3, 0.3, 0.3), (0.1, 0.6)),
}


@dataclass
class Pair:
    problem: doe.Problem
    truth: object
    rivals: list
    grid: np.ndarray
    sigma: object


def model_of(name, values, upper, output, unit=1.0, kind=doe.ExplicitModel):
    law, _, (low, high) = LAWS[name]
    parameters = [
        doe.Parameter(n, v, lower=low, upper=high) for n, v in zip("abcd", values, strict=False)
    ]

    def outputs(x, p):
        return {"y": unit * law(x["x"], *(p[item.name] for item in parameters))}

    return kind(outputs, [doe.Input("x", 0.05, upper)], parameters, [output])


def random_pair(seed, kinds=(doe.ExplicitModel, doe.ExplicitModel)):
    rng = np.random.default_rng(seed)
    truth = str(rng.choice(["saturation", "rise", "hill", "series", "inhibition"]))
    special = {"saturation": ("hill", "inhibition"), "rise": ("series",)}.get(truth, ())
    others = [name for name in LAWS if name not in (truth, *special)]
    rivals = rng.choice(others, rng.choice([1, 1, 2, 3]), replace=False).tolist()
    values = np.array(LAWS[truth][1]) * rng.uniform(0.7, 1.5, len(LAWS[truth][1]))
    upper, unit, relative = rng.uniform(2, 6), 10 ** rng.uniform(-6, 6), 0.1 * (rng.random() < 0.3)
    output = doe.Output("y", 0.05 * unit, relative_sigma=relative or None)
    problem = doe.Problem(
        model_of(truth, values, upper, output, unit, kinds[0]),
        "T",
        rivals={
            name: model_of(name, LAWS[name][1], upper, output, unit, kinds[1]) for name in rivals
        },
    )

    def curve(x):
        return LAWS[truth][0](x, *values)

    return Pair(
        problem,
        curve,
        rivals,
        np.linspace(0.05, upper, 400),
        lambda x: np.hypot(0.05, relative * curve(x)),
    )


@np.errstate(all="ignore")
def closest(pair, x, weights):
    """The least misfit, and the squared differences on the grid of every minimum found."""
    lowest, found, rng = np.inf, [], np.random.default_rng(0)
    for name in pair.rivals:
        law, start, bounds = LAWS[name]

        def gaps(theta, x, weights=1, law=law):
            return np.sqrt(weights) * (law(x, *theta) - pair.truth(x)) / pair.sigma(x)

        starts = np.array([start], dtype=float)
        if np.isfinite(bounds[0]):
            drawn = np.exp(rng.uniform(*np.log(bounds), (20_000, len(start))))
            squares = (gaps(drawn.T[:, :, None], x, weights) ** 2).sum(axis=1)
            starts = np.vstack([drawn[np.argsort(squares)[:150:15]], drawn[:6]])
        for theta in starts:
            answer = least_squares(
                gaps, theta, bounds=bounds, args=(x, weights), ftol=1e-12, xtol=1e-12, gtol=None
            )
            lowest = min(lowest, 2 * answer.cost)
            found.append(gaps(answer.x, pair.grid) ** 2)
    return lowest, found


def best_on_grid(pair, rounds=60):
    """A T that some design reaches, by cutting planes."""
    weights, cuts, best = np.full(len(pair.grid), 1 / len(pair.grid)), [], 0
    for _ in range(rounds):
        value, found = closest(pair, pair.grid[weights > 0], weights[weights > 0])
        best, cuts, scale = max(best, value), cuts + found, max(best, value)
        table = np.column_stack([-np.minimum(np.array(cuts) / scale, 1e6), np.ones(len(cuts))])
        answer = linprog(
            -np.eye(len(table.T))[-1], table, np.zeros(len(cuts)), [[1] * len(pair.grid) + [0]], [1]
        )
        weights = answer.x[:-1]
        if answer.x[-1] * scale < best * (1 + 1e-3):
            break
    return best
