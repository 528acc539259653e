"""Models beyond the paper's, so that no method is judged on three cases alone."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import casadi as ca

import procdoe as doe


def _arrhenius(p: Any, step: str, temperature: Any) -> Any:
    return p[f"k{step}"] * ca.exp(-p[f"E{step}"] * (1 / temperature - 1 / 350))


def _parameters(**values: float) -> list[doe.Parameter]:
    return [doe.Parameter(name, value) for name, value in values.items()]


def surface_rate() -> doe.Problem:
    """A Langmuir–Hinshelwood rate: explicit, 3 inputs, 5 parameters, one output."""

    def rate(x: Any, p: Any) -> dict[str, Any]:
        adsorbed = p["Ka"] * ca.exp(p["Q"] * (1 / x["T"] - 1 / 350)) * x["pa"]
        sites = 1 + adsorbed + p["Kb"] * x["pb"]
        return {"rate": _arrhenius(p, "", x["T"]) * adsorbed * x["pb"] / sites**2}

    inputs = [doe.Input("pa", 0.1, 10), doe.Input("pb", 0.1, 10), doe.Input("T", 320, 380)]
    parameters = _parameters(k=1, E=5000, Ka=1.5, Q=2000, Kb=0.6)
    return doe.Problem(doe.ExplicitModel(rate, inputs, parameters, [doe.Output("rate", 0.01)]))


def stirred_tank() -> doe.Problem:
    """A → B → C in a cooled tank with its heat balance: implicit, 3 inputs, 4 parameters."""

    def balances(z: Any, x: Any, p: Any) -> list[Any]:
        first = _arrhenius(p, "1", z["T"]) * z["A"] ** 2
        second = _arrhenius(p, "2", z["T"]) * z["B"]
        return [
            x["feed"] - z["A"] - x["tau"] * first,
            -z["B"] + x["tau"] * (first - second),
            x["T_jacket"] - z["T"] + 6 * x["tau"] * first,
        ]

    model = doe.ImplicitModel(
        balances,
        [doe.Input("feed", 0.2, 2), doe.Input("tau", 0.1, 20), doe.Input("T_jacket", 310, 390)],
        _parameters(k1=0.8, E1=4000, k2=0.2, E2=7000),
        [doe.Output("A", 0.01), doe.Output("B", 0.01)],
        unknowns=[doe.Unknown("A", 0.5, 0), doe.Unknown("B", 0.5, 0), doe.Unknown("T", 350, 200)],
    )
    return doe.Problem(model)


def stiff_network(integrator: str = "auto") -> doe.Problem:
    """A fast equilibrium before three slow steps: rates 10⁶ apart, 5 inputs, 8 parameters."""

    def rates(s: Any, x: Any, p: Any) -> dict[str, Any]:
        binding = 1e5 * (s["A"] * s["B"] - s["C"] / _arrhenius(p, "0", x["T"]))
        product = _arrhenius(p, "1", x["T"]) * s["C"]
        decay = _arrhenius(p, "2", x["T"]) * s["P"]
        side = _arrhenius(p, "3", x["T"]) * s["A"] ** 2
        return {
            "A": -binding - 2 * side,
            "B": -binding + product,
            "C": binding - product,
            "P": product - decay,
            "W": side,
        }

    starts = {"A": "A0", "B": "B0", "C": 0, "P": 0, "W": 0}
    model = doe.DynamicModel(
        rates,
        [doe.Input("A0", 0.2, 3), doe.Input("B0", 0.05, 1), doe.Control("T", 320, 380, pieces=3)],
        _parameters(k0=2, E0=-2500, k1=0.8, E1=5000, k2=0.15, E2=7000, k3=0.03, E3=4000),
        [doe.Output(name, 0.01) for name in "APW"],
        states=[doe.State(name, start) for name, start in starts.items()],
        times=[1, 2, 3, 4, 5, 6],
        integrator=integrator,
    )
    return doe.Problem(model)


def wide_fed_batch() -> doe.Problem:
    """A fed-batch reactor whose feed and temperature have ten pieces each: 21 inputs."""

    def rates(s: Any, x: Any, p: Any) -> dict[str, Any]:
        first = _arrhenius(p, "1", x["T"]) * s["A"] * s["B"]
        second = _arrhenius(p, "2", x["T"]) * s["P"] * s["B"]
        return {"A": -first, "B": x["feed"] - first - second, "P": first - second}

    model = doe.DynamicModel(
        rates,
        [
            doe.Input("A0", 0.5, 2),
            doe.Control("feed", 0, 0.4, pieces=10),
            doe.Control("T", 320, 380, pieces=10),
        ],
        _parameters(k1=0.5, E1=4500, k2=0.12, E2=6500),
        [doe.Output("A", 0.02), doe.Output("P", 0.02)],
        states=[doe.State("A", "A0"), doe.State("B", 0), doe.State("P", 0)],
        times=[2, 4, 6, 8, 10],
    )
    return doe.Problem(model)


def full_quadratic(factors: int, levels: int) -> doe.Problem:
    """The full quadratic model in [−1, 1]^factors, on a regular grid."""
    each = range(factors)
    terms = [(), *((i,) for i in each), *itertools.combinations_with_replacement(each, 2)]

    def response(x: Any, p: Any) -> dict[str, Any]:
        return {
            "y": sum(
                p[f"b{j}"] * math.prod(x[f"x{i}"] for i in term) for j, term in enumerate(terms)
            )
        }

    inputs = [doe.Input(f"x{i}", -1, 1) for i in each]
    parameters = [doe.Parameter(f"b{j}", 1) for j in range(len(terms))]
    return doe.Problem(
        doe.ExplicitModel(response, inputs, parameters, [doe.Output("y", 1)]), grid=levels
    )


def as_black_box(problem: doe.Problem) -> doe.Problem:
    """The same model, reduced to a function of floats."""
    model = problem.model

    def simulate(x: dict[str, float], p: dict[str, float]) -> dict[str, float]:
        outputs = model.with_values(p).simulate([list(x.values())])[0]
        return {item.name: value for item, value in zip(model.outputs, outputs, strict=True)}

    return doe.Problem(doe.BlackBoxModel(simulate, model.inputs, model.parameters, model.outputs))


PAPER_CASES = ("flash-methanol-water", "flash-methanol-acetone", "yeast")
OTHER_MODELS: dict[str, Callable[[], doe.Problem]] = {
    "surface-rate": surface_rate,
    "stirred-tank": stirred_tank,
    "stiff-network": stiff_network,
    "wide-fed-batch": wide_fed_batch,
}


def load(name: str) -> doe.Problem:
    return OTHER_MODELS[name]() if name in OTHER_MODELS else doe.load_problem(name)
