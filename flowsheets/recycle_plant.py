"""A plant with a recycle, and the two laboratory rigs that measure its parameters.

A stirred tank runs the first-order reactions A → B → C, of which B is the product. A column returns
the light A to the tank. C does not boil and takes no part in the equilibrium, so it leaves with the
bottoms. A batch reactor measures the kinetics, and a still the vapour–liquid equilibrium of A and B.
The substances and the prices are invented.
"""

from typing import Any

import casadi as ca

import procdoe as doe
from flowsheets.activity import nrtl

_KINETICS = (
    doe.Parameter("k1", 1.0, unit="1/h", lower=0),
    doe.Parameter("E1", 7000.0, unit="K"),  # An activation energy over the gas constant.
    doe.Parameter("k2", 0.03, unit="1/h", lower=0),
    doe.Parameter("E2", 11000.0, unit="K"),
)
_NRTL = (doe.Parameter("b12", 150.0, unit="K"), doe.Parameter("b21", 80.0, unit="K"))
_REFERENCE_TEMPERATURE = 350  # K. The rate constants are k1 and k2 at this temperature.
_SERIES_LIMIT = 1e-3  # Below this |k₂ − k₁| t, the batch reactor's B comes from a series.

_STAGES = 8  # Stage 0 lies below the total condenser, and the last is the reboiler.
_FEED_STAGE = 4
_FRESH_FEED = 100  # kmol/h of pure A. As much leaves with the bottoms.
_DISTILLATE = 120  # kmol/h, all of which is recycled
_TANK_FLOW = _FRESH_FEED + _DISTILLATE
_HOLDUP = 250  # kmol in the tank
_HEAT_OF_VAPORISATION = 36  # MJ/kmol
_IMPURITY_PRICE = 6000  # The cost per hour, if none of the bottoms were B.
_HEAT_PRICE = 40  # per MWh


def build_problem() -> doe.Problem:
    """Build the study of the purity, the duty and the tank's temperature at the plant's least cost."""
    rigs = [
        doe.Rig("reactor", build_batch_reactor(), cost=400),
        doe.Rig("still", build_still(), cost=150),
    ]
    plant = build_plant()
    best = doe.OperatingOptimum(plant, minimize="cost")
    goal = doe.Predictions(plant, at=best, tolerances={"purity": 0.002, "duty": 0.05, "Tr": 0.5})
    return doe.Problem(rigs, goal)


def build_batch_reactor() -> doe.ExplicitModel:
    """Build the batch reactor, which holds pure A at the temperature `T` for the time `t`."""
    return doe.ExplicitModel(
        _compute_batch_composition,
        inputs=[doe.Input("T", 320, 380, "K"), doe.Input("t", 0.25, 8, "h")],
        parameters=_KINETICS,
        outputs=[doe.Output("A", 0.01, "mol/mol"), doe.Output("B", 0.01, "mol/mol")],
    )


def build_still() -> doe.ImplicitModel:
    """Build the still, which boils a liquid with the mole fraction `x` of A at the pressure `P`."""
    return doe.ImplicitModel(
        _compute_still_residuals,
        inputs=[doe.Input("x", 0.02, 0.98, "mol/mol"), doe.Input("P", 0.5, 1, "bar")],
        parameters=_NRTL,
        outputs=[doe.Output("y", 0.005, "mol/mol"), doe.Output("T", 0.1, "K")],
        unknowns=[doe.Unknown("y", 0.5, 0, 1), doe.Unknown("T", 345, 250, 450)],
    )


def build_plant() -> doe.ImplicitModel:
    """Build the plant, whose inputs are the tank's temperature `Tr` and the column's boil-up `V`.

    The outputs are the hourly `cost`, the `purity` of B in the bottoms and the reboiler's `duty`.
    """
    return doe.ImplicitModel(
        lambda z, x, p: _compute_tank_residuals(z, x, p) | _compute_column_residuals(z, x, p),
        inputs=[doe.Input("Tr", 330, 370, "K"), doe.Input("V", 200, 600, "kmol/h")],
        parameters=[*_KINETICS, *_NRTL],
        outputs=[
            doe.Output("cost", unit="1/h"),
            doe.Output("purity", unit="mol/mol"),
            doe.Output("duty", unit="MW"),
        ],
        unknowns=[
            doe.Unknown("zA", 0.4, 0, 1),  # The mole fractions in the tank.
            doe.Unknown("zB", 0.55, 0, 1),
            # On a stage, x and y are the shares of A among A and B in the liquid and the vapour.
            *(doe.Unknown(f"x{stage}", 0.3, 0, 1) for stage in range(_STAGES)),
            *(doe.Unknown(f"y{stage}", 0.5, 0, 1) for stage in range(_STAGES)),
            *(doe.Unknown(f"T{stage}", 350, 250, 450) for stage in range(_STAGES)),
        ],
        measure=_measure_plant,
    )


def _compute_rate_constant(k: Any, energy: Any, temperature: Any) -> Any:
    """Return a rate constant by Arrhenius's law, from its value `k` at the reference temperature."""
    return k * ca.exp(-energy * (1 / temperature - 1 / _REFERENCE_TEMPERATURE))


def _compute_partial_pressures(x: Any, temperature: Any, p: Any) -> tuple[Any, Any]:
    """Return the partial pressures of A and B in bar, over a liquid with the mole fraction x of A."""
    gamma = nrtl([x, 1 - x], [[0, p["b12"] / temperature], [p["b21"] / temperature, 0]])
    # By Clausius–Clapeyron. At 1 bar, A boils at 340 K and B at 365 K.
    pure_a = ca.exp(4000 * (1 / 340 - 1 / temperature))
    pure_b = ca.exp(4400 * (1 / 365 - 1 / temperature))
    return x * gamma[0] * pure_a, (1 - x) * gamma[1] * pure_b


def _compute_batch_composition(x: Any, p: Any) -> dict[str, Any]:
    """Return the mole fractions of A and B in the batch reactor, in closed form."""
    first = _compute_rate_constant(p["k1"], p["E1"], x["T"]) * x["t"]
    second = _compute_rate_constant(p["k2"], p["E2"], x["T"]) * x["t"]
    gap = second - first
    # The quotient is 0/0 where the rate constants are equal, so its series stands in near there.
    quotient = (ca.exp(-first) - ca.exp(-second)) / gap
    series = ca.exp(-(first + second) / 2) * (1 + gap**2 / 24)
    is_near = ca.fabs(gap) < _SERIES_LIMIT
    return {"A": ca.exp(-first), "B": first * ca.if_else(is_near, series, quotient)}


def _compute_still_residuals(z: Any, x: Any, p: Any) -> list[Any]:
    """Return the residuals of the modified Raoult's law for A and for B."""
    partial_a, partial_b = _compute_partial_pressures(x["x"], z["T"], p)
    return [partial_a - z["y"] * x["P"], partial_b - (1 - z["y"]) * x["P"]]


def _compute_tank_residuals(z: Any, x: Any, p: Any) -> dict[str, Any]:
    """Return the tank's balances of A and B, in kmol/h. The recycle is the top stage's vapour."""
    first = _HOLDUP * _compute_rate_constant(p["k1"], p["E1"], x["Tr"]) * z["zA"]
    second = _HOLDUP * _compute_rate_constant(p["k2"], p["E2"], x["Tr"]) * z["zB"]
    return {
        "A in the tank": _FRESH_FEED + _DISTILLATE * z["y0"] - first - _TANK_FLOW * z["zA"],
        "B in the tank": _DISTILLATE * (1 - z["y0"]) + first - second - _TANK_FLOW * z["zB"],
    }


def _compute_column_residuals(z: Any, x: Any, p: Any) -> dict[str, Any]:
    """Return each stage's balance of A and its equilibrium at 1 bar, with constant molar overflow."""
    residuals = {}
    # Going down the column from the reflux: the liquid's flow of A and B, and that of A alone.
    liquid = x["V"] - _DISTILLATE
    liquid_a = liquid * z["y0"]
    for stage in range(_STAGES):
        inflow = liquid_a
        if stage == _FEED_STAGE:
            inflow += _TANK_FLOW * z["zA"]
            liquid += _TANK_FLOW * (z["zA"] + z["zB"])
        if stage == _STAGES - 1:
            liquid -= x["V"]
        else:
            inflow += x["V"] * z[f"y{stage + 1}"]
        y = z[f"y{stage}"]
        liquid_a = liquid * z[f"x{stage}"]
        partial_a, partial_b = _compute_partial_pressures(z[f"x{stage}"], z[f"T{stage}"], p)
        residuals[f"A on stage {stage}"] = inflow - liquid_a - x["V"] * y
        residuals[f"equilibrium of A on stage {stage}"] = partial_a - y
        residuals[f"equilibrium of B on stage {stage}"] = partial_b - (1 - y)
    return residuals


def _measure_plant(z: Any, x: Any, p: Any) -> dict[str, Any]:
    """Return the plant's cost, purity and duty at its steady state."""
    bottoms = _TANK_FLOW * (z["zA"] + z["zB"]) - _DISTILLATE  # The flow of A and B, without C.
    purity = bottoms * (1 - z[f"x{_STAGES - 1}"]) / _FRESH_FEED
    duty = x["V"] * _HEAT_OF_VAPORISATION / 3600
    cost = _IMPURITY_PRICE * (1 - purity) + _HEAT_PRICE * duty
    return {"cost": cost, "purity": purity, "duty": duty}
