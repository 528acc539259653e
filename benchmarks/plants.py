"""Studies of several rigs with a plant as the goal: their intervals, their cost and their speed."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence

import casadi as ca
import numpy as np

import procdoe as doe
from benchmarks.timing import Figure, median_seconds
from procdoe.core.aliases import Array

_CAMPAIGNS = 200
_ROUNDS = (3000, 1500, 1500)  # The money of each.
_GUESS_ERROR = 0.3
_COST_STEP = 50  # It divides the costs of both rigs' runs.
_MOST_REPEATS = 30  # Of a factorial plan.


def plant_intervals() -> Iterator[Figure]:
    problem = doe.load_problem("plant-two-rigs")
    truth = doe.optimize(problem).targets
    is_covered = []
    for seed in range(_CAMPAIGNS):
        try:
            intervals = _run_campaign(problem, seed).intervals
        except doe.ProcdoeError as error:
            print(f"Campaign {seed} failed: {error}", flush=True)
            is_covered.append([False] * len(truth))
            continue
        ends = np.concatenate([intervals[name] for name in truth])
        values = [target.value for target in truth.values()]
        is_covered.append((ends[:, 0] <= values) & (values <= ends[:, 1]))
    shares = np.mean(is_covered, axis=0)
    yield Figure(
        "Campaigns in which the plant's 95 % interval holds the truth",
        "90 to 99 %",
        ", ".join(f"{name} {share:.1%}" for name, share in zip(truth, shares, strict=True)),
        bool(((shares >= 0.9) & (shares <= 0.99)).all()),
    )


def _run_campaign(problem: doe.Problem, seed: int) -> doe.Prediction:
    """Plan, simulate and fit all rounds from wrong guesses, and predict the plant at its optimum."""
    rng = np.random.default_rng(seed)
    plant = problem.criterion.plant
    guesses = {
        item.name: item.value * (1 + rng.choice([-1, 1]) * _GUESS_ERROR)
        for item in plant.parameters
    }
    rigs = [dataclasses.replace(rig, model=_guess(rig.model, guesses)) for rig in problem.model]
    plant = _guess(plant, guesses)
    best = doe.OperatingOptimum(plant, minimize="cost")
    goal = doe.Predictions(plant, at=best, tolerances=problem.criterion.tolerances)
    data: dict[str, list[dict[str, Array]]] = {}
    for money in _ROUNDS:
        plan = doe.optimize(doe.Problem(rigs, goal), data=data or None, total_cost=money, seed=seed)
        for rig in problem.model:
            design = plan.designs[rig.name]
            if len(design.points):
                points = np.repeat(design.points, design.runs, axis=0)
                data.setdefault(rig.name, []).append(_simulate_results(rig.model, points, rng))
    return doe.predict(plant, doe.fit(rigs, data), at=best)


def _guess(model: doe.Model, guesses: Mapping[str, float]) -> doe.Model:
    return model.with_values({item.name: guesses[item.name] for item in model.parameters})


def _simulate_results(
    model: doe.Model, points: Array, rng: np.random.Generator
) -> dict[str, Array]:
    readings = rng.normal(model.simulate(points), [item.sigma for item in model.outputs])
    names = [item.name for item in (*model.inputs, *model.outputs)]
    return dict(zip(names, np.hstack([points, readings]).T, strict=True))


def plant_money() -> Iterator[Figure]:
    problem = doe.load_problem("plant-two-rigs")
    enough = doe.optimize(problem, runs="enough")
    money = enough.total_cost
    yield Figure('Money that meets the tolerances with `runs="enough"`', "", f"{money:,.0f}", None)
    test = _ToleranceTest(problem)
    assert test.is_met({name: (item.points, item.runs) for name, item in enough.designs.items()})
    baselines = {
        "a D-optimal plan": _find_d_optimal_cost(problem, test, round(money)),
        "two-level factorial plans": _find_factorial_cost(problem.model, test, 2),
        "three-level factorial plans": _find_factorial_cost(problem.model, test, 3),
    }
    for name, cost in baselines.items():
        measured = f"{cost:,.0f}, or {cost / money:.1f} × as much"
        if np.isinf(cost):
            measured = f"not met with {_MOST_REPEATS} repeats"
        yield Figure(f"The same with {name}", "", measured, None)


class _ToleranceTest:
    """Says whether a plan meets the tolerances, from the Jacobians and differences of the optimum."""

    def __init__(self, problem: doe.Problem) -> None:
        goal = problem.criterion
        self._models = {rig.name: rig.model for rig in problem.model}
        self._names = [item.name for item in goal.plant.parameters]
        self._tolerances = list(goal.tolerances.values())
        basis = doe.optimize(problem)
        slopes = []
        for item in goal.plant.parameters:
            step = 1e-3 * item.value
            above, below = (
                _predict_targets(goal, basis, {item.name: item.value + change})
                for change in (step, -step)
            )
            slopes.append((above - below) / (2 * step))
        self._slopes = np.array(slopes)

    def is_met(self, plan: Mapping[str, tuple[Array, Array]]) -> bool:
        """Return whether the points and runs of each rig give narrow enough 95 % intervals."""
        information = np.zeros((len(self._names), len(self._names)))
        for name, (points, runs) in plan.items():
            model = self._models[name]
            rows = model.jacobian(points) / [[item.sigma] for item in model.outputs]
            columns = [self._names.index(item.name) for item in model.parameters]
            information[np.ix_(columns, columns)] += np.einsum("n,noi,noj->ij", runs, rows, rows)
        variances = (self._slopes.T @ np.linalg.solve(information, self._slopes)).diagonal()
        return bool((1.96 * np.sqrt(variances) <= self._tolerances).all())


def _predict_targets(
    goal: doe.Predictions, basis: doe.Result, values: Mapping[str, float]
) -> Array:
    """Return the goal's targets with some parameters changed."""
    parameters = tuple(
        dataclasses.replace(item, value=values.get(item.name, item.value))
        for item in basis.parameters
    )
    found = doe.predict(goal.plant, dataclasses.replace(basis, parameters=parameters), at=goal.at)
    return np.concatenate([found.values[name] for name in goal.tolerances])


def _find_d_optimal_cost(problem: doe.Problem, test: _ToleranceTest, least: int) -> float:
    """Return the cost of the cheapest D-optimal plan that meets the tolerances."""
    for money in itertools.count(least, _COST_STEP):
        result = doe.optimize(problem.model, total_cost=money)
        if test.is_met({name: (item.points, item.runs) for name, item in result.designs.items()}):
            return result.total_cost
    raise AssertionError


def _find_factorial_cost(rigs: Sequence[doe.Rig], test: _ToleranceTest, levels: int) -> float:
    """Return the least cost of repeating each rig's full factorial plan until the tolerances are met."""
    grids = {}
    for rig in rigs:
        axes = [np.linspace(item.lower, item.upper, levels) for item in rig.model.inputs]
        grids[rig] = np.array(list(itertools.product(*axes)))
    costs = []
    for repeats in itertools.product(range(1, _MOST_REPEATS + 1), repeat=len(rigs)):
        pairs = list(zip(rigs, repeats, strict=True))
        if test.is_met({rig.name: (grids[rig], np.full(len(grids[rig]), n)) for rig, n in pairs}):
            costs.append(sum(n * len(grids[rig]) * rig.cost for rig, n in pairs))
    return min(costs, default=np.inf)


def rig_speed() -> Iterator[Figure]:
    problem = doe.load_problem("plant-two-rigs")
    first, second = (rig.model for rig in problem.model)
    both, with_plant, *singles = median_seconds(
        lambda: doe.optimize(problem.model, runs=12),
        lambda: doe.optimize(problem, runs=12),
        lambda: doe.optimize(first, runs=6),
        lambda: doe.optimize(second, runs=6),
    )
    ratio = both / sum(singles)
    measured = f"{ratio:.1f} ×; with the plant as the goal {with_plant / sum(singles):.1f} ×"
    yield Figure("Time for two rigs against their single designs", "2 ×", measured, ratio <= 2)
    rigs = [_build_rig(number) for number in range(10)]
    ten, one = median_seconds(
        lambda: doe.optimize(rigs, runs=40), lambda: doe.optimize(rigs[0].model, runs=4)
    )
    yield Figure("Time for ten rigs against one", "20 ×", f"{ten / one:.0f} ×", ten <= 20 * one)


def _build_rig(number: int) -> doe.Rig:
    """Build a batch reactor with its own rate constant. Two share each activation energy."""
    k = doe.Parameter(f"k{number}", 0.02 + 0.01 * number)
    energy = doe.Parameter(f"E{number // 2}", 5000 + 300 * (number // 2))

    def decay(x: Mapping[str, ca.SX], p: Mapping[str, ca.SX]) -> dict[str, ca.SX]:
        rate = p[k.name] * ca.exp(-p[energy.name] * (1 / x["T"] - 1 / 350))
        return {"c": ca.exp(-rate * x["t"])}

    inputs = [doe.Input("T", 320, 380), doe.Input("t", 1, 60)]
    model = doe.ExplicitModel(decay, inputs, [k, energy], [doe.Output("c", 0.01)])
    return doe.Rig(f"rig {number}", model)
