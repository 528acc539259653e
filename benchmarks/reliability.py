"""Rates of success over many generated problems, and the checks that take minutes."""

import collections
import dataclasses
import subprocess
import sys
from collections.abc import Iterator

import numpy as np

import procdoe as doe
from benchmarks.timing import Figure
from tests.methods.random_curves import Curve
from tests.methods.random_features import Feature, random_controls
from tests.models.random_dynamics import judge
from tests.studies import log10_det

_EXACT_CURVES = 1000
_FEATURES = 300
_CONTROLS = 40
_BLACK_BOX_CURVES = 60
_DYNAMIC_MODELS = 1000


def random_curves() -> Iterator[Figure]:
    wrong = 0
    for seed in range(_EXACT_CURVES):
        case = Curve(seed)
        result = doe.optimize(case.problem(), seed=seed)
        wrong += not 0.9999 <= result.efficiency_bound <= case.efficiency(result.design) + 1e-3
    what = f"Bounds that are false or under 99.99 %, of {_EXACT_CURVES} random curves"
    yield Figure(what, "none", str(wrong), wrong == 0)

    efficiencies = []
    for seed in range(_BLACK_BOX_CURVES):
        case = Curve(seed)
        result = doe.optimize(case.problem(doe.BlackBoxModel), seed=seed)
        efficiencies.append(case.efficiency(result.design))
    yield Figure(
        f"Efficiency on {_BLACK_BOX_CURVES} random curves as black boxes",
        "none under 95 %",
        f"median {np.median(efficiencies):.2%}, worst {min(efficiencies):.2%}",
        min(efficiencies) > 0.95,
    )


def random_features() -> Iterator[Figure]:
    excesses = []
    for seed in range(_FEATURES):
        case = Feature(seed)
        result = doe.optimize(case.problem(), seed=seed)
        excesses.append((result.efficiency_bound or 0) - case.true_bound(result.design))
    yield _describe_excesses(f"{_FEATURES} random narrow features", excesses, 1e-3)

    excesses = []
    for model in map(random_controls, range(_CONTROLS)):
        results = [doe.optimize(model, seed=seed) for seed in range(3)]
        best = max(result.log10_det for result in results)
        for result in results:
            efficiency = 10 ** ((result.log10_det - best) / len(model.parameters))
            excesses.append((result.efficiency_bound or 0) - efficiency)
    yield _describe_excesses(f"{len(excesses)} designs for random controls", excesses, 1e-2)


def _describe_excesses(what: str, excesses: list[float], most: float) -> Figure:
    return Figure(
        f"Bounds that are over 0.01 % too high, of {what}",
        f"none by {most:.1%}",
        f"{sum(excess > 1e-4 for excess in excesses)}, by {max(0, *excesses):.2%} at most",
        max(excesses) < most,
    )


def random_dynamics() -> Iterator[Figure]:
    counts = collections.Counter(map(judge, range(_DYNAMIC_MODELS)))
    yield Figure(
        f"Outputs and Jacobians of {_DYNAMIC_MODELS:,} random dynamic models",
        "none wrong, under 1 % refused",
        f"{counts['wrong']} wrong, {counts['refused']} refused",
        not counts["wrong"] and counts["refused"] < _DYNAMIC_MODELS / 100,
    )


def robust_yeast() -> Iterator[Figure]:
    local = doe.load_problem("yeast")
    scenarios = doe.Scenarios.from_ranges(local.model, 0.5, count=8)
    robust = dataclasses.replace(local, scenarios=scenarios, robust="average")
    designs = [doe.optimize(problem, tolerance=1e-2).design for problem in (local, robust)]
    efficiencies = []
    for values in doe.Scenarios.from_ranges(local.model, 0.5, count=12, seed=1).values:
        model = local.model.with_values(values)
        optimum = doe.optimize(model, tolerance=1e-2).log10_det
        efficiencies.append([10 ** ((log10_det(model, item) - optimum) / 4) for item in designs])
    worst_local, worst_robust = np.min(efficiencies, axis=0)
    yield Figure(
        "The yeast's worst efficiency on new scenarios",
        "5 points better if robust",
        f"{worst_robust:.0%} for the robust design, {worst_local:.0%} for the local one",
        worst_robust > worst_local + 0.05,
    )


def endurance() -> Iterator[Figure]:
    passed = subprocess.call([sys.executable, "-m", "pytest", "-q", "-m", "endurance"]) == 0
    yield Figure("The endurance tests", "pass", "pass" if passed else "FAIL", passed)
