"""Simulated campaigns among four rate laws: how soon each plan finds the true one."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import numpy as np
from loky import get_reusable_executor
from scipy.stats import qmc

import procdoe as doe
from benchmarks.timing import Figure

CAMPAIGNS, FIRST_RUNS, ROUND, MOST_RUNS = 100, 6, 2, 100
_SIGMA, _LOW, _HIGH = 0.05, 0.1, 3.0
# For A + B on a catalyst. None is a special case of another.
_LAWS: dict[str, Callable[..., Any]] = {
    "one site": lambda a, b, k, x, y: k * a * b / (1 + x * a + y * b) ** 2,
    "two sites": lambda a, b, k, x, y: k * a * b / ((1 + x * a) * (1 + y * b)),
    "dissociation": lambda a, b, k, x, y: k * a * ca.sqrt(b) / (1 + x * a + y * ca.sqrt(b)) ** 2,
    "Eley–Rideal": lambda a, b, k, x, y: k * a * b / (1 + x * a + y * b),
}


@functools.cache
def _models() -> dict[str, doe.ExplicitModel]:
    def model(law: Callable[..., Any]) -> doe.ExplicitModel:
        return doe.ExplicitModel(
            lambda x, p: {"rate": law(x["a"], x["b"], *p.values())},
            [doe.Input(name, _LOW, _HIGH, resolution=0.1) for name in "ab"],
            [doe.Parameter(name, 1, lower=1e-3, upper=100, log=True) for name in ("k", "Ka", "Kb")],
            [doe.Output("rate", _SIGMA)],
        )

    return {name: model(law) for name, law in _LAWS.items()}


def _campaign(is_designed: bool, seed: int) -> tuple[float, bool]:
    """The runs until the true law first reaches 95 %, and whether a wrong one got there before."""
    rng, models = np.random.default_rng(seed), _models()
    name, (first, second) = list(_LAWS)[seed % len(_LAWS)], rng.uniform(0.3, 1.5, 2)
    corners = np.array(
        [[a, b] for a in np.linspace(_LOW, _HIGH, 20) for b in np.linspace(_LOW, _HIGH, 20)]
    )
    truth = models[name].with_values({"Ka": first, "Kb": second})
    truth = truth.with_values({"k": 1 / truth.simulate(corners).max()})  # The highest rate is 1.
    filling = _LOW + (_HIGH - _LOW) * qmc.Sobol(2, seed=seed).random(128)
    noise, problem = (
        rng.normal(0, _SIGMA, MOST_RUNS),
        doe.Problem(next(iter(models.values())), "discriminate", rivals=models),
    )
    points, was_wrong = filling[:FIRST_RUNS], False
    while True:
        data = {
            "a": points[:, 0],
            "b": points[:, 1],
            "rate": truth.simulate(points)[:, 0] + noise[: len(points)],
        }
        plan = doe.optimize(problem, data=data, runs=ROUND) if is_designed else None
        found = (plan and plan.comparison) or doe.compare(models, data)
        if found.probabilities[name] >= 0.95:
            return len(points), was_wrong
        was_wrong |= max(found.probabilities.values()) >= 0.95
        if len(points) == MOST_RUNS:
            return np.inf, was_wrong
        if plan is None or plan.design.runs is None:
            points = filling[: len(points) + ROUND]
        else:
            points = np.vstack([points, np.repeat(plan.design.points, plan.design.runs, axis=0)])


def campaigns() -> Iterator[Figure]:
    medians = []
    for label, is_designed in (("`discriminate`", True), ("A space-filling plan", False)):
        runs, wrong = np.array(
            list(
                get_reusable_executor().map(
                    functools.partial(_campaign, is_designed), range(CAMPAIGNS)
                )
            )
        ).T
        medians.append(np.median(runs))
        yield Figure(
            f"{label}: runs until the true rate law has 95 %",
            "",
            f"median {medians[-1]:g}, mean {runs.clip(0, MOST_RUNS).mean():.1f}; not within {MOST_RUNS} in "
            f"{np.isinf(runs).sum()} of {CAMPAIGNS}; a wrong law first in {wrong.sum():.0f}",
            None,
        )
    ratio = medians[0] / medians[1]
    yield Figure("The ratio of these medians", "0.5", f"{ratio:.2f}", bool(ratio <= 0.5))
