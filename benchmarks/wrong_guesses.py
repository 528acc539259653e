"""Campaigns of three rounds from wrong guesses: whether limits hold, and how precise they end.

Run as a script, this prints its figures as JSON. It uses only what the manual of 0.1 shows, so that
`benchmarks.against` can run it on an earlier commit.
"""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

import procdoe as doe

_CAMPAIGNS = 30  # For each model.
_ROUNDS = 3
_FACTOR = 5  # Guesses are off by up to this factor,
_ENERGY_FACTOR = 1.5  # but those of activation energies by up to this one.
_AT_LIMIT = 0.01  # A run lies at a limit if a margin of this share more would have ruled it out.


@dataclass(frozen=True)
class Process:
    """A model with one output `y`. Its criterion is about the `wanted` parameter, or else about all."""

    function: Callable[[Any, Any], Any]
    ranges: Mapping[str, tuple[float, float]]
    truth: Mapping[str, float]
    sigma: float
    limit: float | None = None
    wanted: str = ""

    def build_model(self, values: Mapping[str, float]) -> doe.Model:
        return doe.ExplicitModel(
            lambda x, p: {"y": self.function(x, p)},
            [doe.Input(name, *ends) for name, ends in self.ranges.items()],
            [doe.Parameter(name, value, lower=0) for name, value in values.items()],
            [doe.Output("y", sigma=self.sigma)],
        )


def _compute_rate(x: Any, p: Any) -> Any:
    return p["k"] * ca.exp(-p["E"] * (1 / x["T"] - 1 / 350))


def _compute_intermediate(x: Any, p: Any) -> Any:
    return p["k"] * (ca.exp(-p["k"] * x["t"]) - ca.exp(-p["m"] * x["t"])) / (p["m"] - p["k"])


PROCESSES = {
    "calorimeter": Process(
        lambda x, p: _compute_rate(x, p) * x["c"],
        {"T": (320, 390), "c": (0.5, 2)},
        {"k": 5, "E": 7000},
        sigma=0.5,
        limit=20,
    ),
    "growth": Process(
        lambda x, p: p["a"] * ca.exp(p["mu"] * x["t"]),
        {"t": (0, 20)},
        {"a": 0.5, "mu": 0.25},
        sigma=0.1,
        limit=10,
    ),
    "adsorption": Process(
        lambda x, p: p["q"] * p["K"] * x["p"] / (1 + p["K"] * x["p"]),
        {"p": (0, 50)},
        {"q": 4, "K": 0.2},
        sigma=0.05,
        limit=3,
    ),
    "batch": Process(
        lambda x, p: p["top"] * (1 - ca.exp(-_compute_rate(x, p) * x["t"])),
        {"T": (320, 380), "t": (5, 60)},
        {"top": 0.8, "k": 0.1, "E": 6000},
        sigma=0.01,
        wanted="E",
    ),
    "series": Process(
        _compute_intermediate, {"t": (0, 40)}, {"k": 0.7, "m": 0.2}, 0.02, wanted="m"
    ),
    "inhibition": Process(
        lambda x, p: p["v"] * x["s"] / (p["K"] + x["s"] + x["s"] ** 2 / p["I"]),
        {"s": (0, 50)},
        {"v": 2, "K": 1.5, "I": 12},
        sigma=0.03,
        wanted="K",
    ),
}


def run_campaign(process: Process, seed: int) -> dict[str, Any]:
    """Return a campaign's relative error, and its counts of runs at a limit and beyond it.

    The error is that which all its runs give at the true values. It is infinite if a step has failed.
    """
    rng = np.random.default_rng(seed)
    truth = process.build_model(process.truth)
    guesses = {
        name: value * (_ENERGY_FACTOR if name == "E" else _FACTOR) ** rng.uniform(-1, 1)
        for name, value in process.truth.items()
    }
    limits = [] if process.limit is None else [doe.Constraint("y", upper=process.limit)]
    criterion = f"Ds:{process.wanted}" if process.wanted else "D"
    problem = doe.Problem(process.build_model(guesses), criterion, constraints=limits)
    points = np.zeros((0, len(process.ranges)))
    readings = np.zeros(0)
    counts = {"at_limit": 0, "broken": 0, "error": np.inf}
    data = None
    try:
        for _ in range(_ROUNDS):
            result = doe.optimize(problem, data=data, runs=2 * len(guesses), seed=seed)
            new = np.repeat(result.design.points, result.design.runs, axis=0)
            values = truth.simulate(new)[:, 0]
            if data and process.limit:
                is_broken = values > process.limit
                is_at_limit = is_broken | _find_runs_at_limit(process, result, new)
                counts["at_limit"] += int(is_at_limit.sum())
                counts["broken"] += int(is_broken.sum())
            points = np.vstack([points, new])
            readings = np.append(readings, rng.normal(values, process.sigma))
            data = dict(zip(process.ranges, points.T, strict=True)) | {"y": readings}
        doe.fit(problem.model, data)
    except doe.ProcdoeError:
        return counts
    rows = truth.jacobian(points)[:, 0] * list(process.truth.values()) / process.sigma
    _, strengths, axes = np.linalg.svd(rows)
    errors = dict(zip(process.truth, np.linalg.norm(axes.T / strengths, axis=1), strict=True))
    return counts | {"error": errors.get(process.wanted, strengths.prod() ** (-1 / len(errors)))}


def _find_runs_at_limit(process: Process, result: doe.Result, points: Any) -> Any:
    """Return a mask of the runs that are predicted as high as the plan's margin allows."""
    model = process.build_model({item.name: item.value for item in result.parameters})
    back_off = max((item.back_off for item in getattr(result, "limits", ())), default=0)
    return model.simulate(points)[:, 0] + back_off > (1 - _AT_LIMIT) * (process.limit or 0)


def run_campaigns() -> dict[str, list[dict[str, Any]]]:
    return {
        name: [run_campaign(process, _CAMPAIGNS * number + seed) for seed in range(_CAMPAIGNS)]
        for number, (name, process) in enumerate(PROCESSES.items())
    }


def summarise_errors(campaigns: list[dict[str, Any]]) -> tuple[float, float]:
    """Return the median and the ninth decile of the campaigns' errors."""
    errors = [item["error"] for item in campaigns]
    median, high = np.quantile(errors, [0.5, 0.9], method="inverted_cdf")
    return median, high


def wrong_guesses() -> Iterator[Any]:
    from benchmarks.timing import Figure

    found = run_campaigns()
    everything = [item for campaigns in found.values() for item in campaigns]
    at_limit, broken = (sum(item[key] for item in everything) for key in ("at_limit", "broken"))
    measured = f"{broken / at_limit:.1%} of {at_limit}"
    yield Figure(
        "Runs at a limit that break it", "at most 7 %", measured, broken <= 0.07 * at_limit
    )
    failed = sum(np.isinf(item["error"]) for item in everything)
    measured = f"{failed} of {len(everything)}"
    yield Figure("Campaigns in which a plan or a fit fails", "none", measured, not failed)
    for name, campaigns in found.items():
        measured = "median {:.2%}, worst tenth {:.2%}".format(*summarise_errors(campaigns))
        yield Figure(f"Relative error after three rounds: {name}", "", measured, None)


if __name__ == "__main__":
    print(json.dumps(run_campaigns()))
