"""A flash of a binary mixture: one equilibrium stage, described by its MESH equations.

These are the material balances F zᵢ = V yᵢ + L xᵢ, the equilibria yᵢ P = xᵢ γᵢ P°ᵢ(T), the
summations Σ xᵢ = Σ yᵢ = 1, and the enthalpy balance, which gives the duty. The vapour is ideal, and
the activity coefficients γ of the liquid are NRTL's. The pressure and V/F are set.
"""

import functools
from typing import Any

import numpy as np

import procdoe as doe
from flowsheets.activity import compute_log_nrtl, nrtl
from flowsheets.boiling import estimate_bubble_point, review_vapour_pressures
from flowsheets.mixtures.stability import UNSTABLE, find_incipient_liquids
from flowsheets.thermo import (
    PASCAL_PER_BAR,
    REFERENCE_TEMPERATURE,
    ZERO_CELSIUS,
    Component,
    liquid_enthalpy,
    vapour_enthalpy,
)

_FEED_FLOW = 1.0  # kmol/h, of a liquid at 25 °C
_B_SCALE = 100  # K. The typical size of a parameter b whose value is 0.


def flash_model(
    first: Component,
    second: Component,
    *,
    a12: float,
    a21: float,
    b12: float,
    b21: float,
    alpha: float = 0.3,
    sigma_y: float = 0.01,
    sigma_temperature: float = 0.1,
    pressures: tuple[float, float] = (0.5, 5.0),
    vapour_fraction: float = 1e-6,
    label: str = "1",
) -> doe.ImplicitModel:
    """Build the flash of a binary mixture whose NRTL parameters are to be estimated.

    The parameters are those of τᵢⱼ = aᵢⱼ + bᵢⱼ/T, with T in K. The inputs are the feed's mole
    fraction of `first`, `x_<label>`, and `P` in bar. The outputs are its mole fraction in the vapour,
    `y_<label>`, and `T` in °C. Constraints may also name the liquid's `x1` and `x2`, and the duty `Q`
    in kW, for a feed of 1 kmol/h of liquid at 25 °C.

    Parameters
    ----------
    first, second : Component
        The two components.
    a12, a21 : float
        The first values of the constant terms of τ.
    b12, b21 : float
        The first values of the coefficients of 1/T, in K.
    alpha : float, default 0.3
        NRTL's non-randomness, which is not estimated.
    sigma_y : float, default 0.01
        The standard deviation of the measured mole fraction.
    sigma_temperature : float, default 0.1
        The standard deviation of the measured temperature, in K.
    pressures : (float, float), default (0.5, 5)
        The range of `P`, in bar.
    vapour_fraction : float, default 1e-6
        The share of the feed that is vaporised, above 0 and below 1. The default is in effect the
        bubble point.
    label : str, default "1"
        The ending of the names of the two mole fractions.

    Returns
    -------
    ImplicitModel

    Examples
    --------
    >>> import flowsheets
    >>> pair = flowsheets.METHANOL, flowsheets.WATER
    >>> model = flowsheets.flash_model(*pair, a12=-3.8, a21=6.6, b12=1337.6, b21=-1900)
    >>> model.simulate([[0.5, 1.0]]).round(2).tolist()  # y_1 and T, at x_1 = 0.5 and 1 bar
    [[0.79, 70.49]]
    """
    if not 0 < vapour_fraction < 1:
        raise doe.InputError(f"vapour_fraction must lie between 0 and 1, but is {vapour_fraction}.")
    components = (first, second)
    feed_name = f"x_{label}"
    vapour_flow = vapour_fraction * _FEED_FLOW

    def compute_tau(t: Any, p: Any) -> list[list[Any]]:
        return [[0 * t, p["a12"] + p["b12"] / t], [p["a21"] + p["b21"] / t, 0 * t]]

    def feed(inputs: Any) -> list[Any]:
        return [inputs[feed_name], 1 - inputs[feed_name]]

    def review(s: Any, inputs: Any, p: Any) -> list[str]:
        x = np.array([s["x1"], s["x2"]])
        notes = review_vapour_pressures(components, x, s["T_K"])
        tau = np.array(compute_tau(s["T_K"], p))[:, :, None]
        weights = np.exp(-alpha * tau)
        _, distances = find_incipient_liquids(
            lambda rows: functools.partial(compute_log_nrtl, tau[..., rows], weights[..., rows]), x
        )
        lowest = distances.min(axis=0)
        if splitting := np.count_nonzero(lowest < UNSTABLE):
            notes.append(
                f"At {splitting} of the points, the liquid would split into two phases, as with "
                f"x1 = {x[0, lowest.argmin()]:.3f}. This model has one liquid, so it is wrong there. "
                "`mixture_model` has two."
            )
        return notes

    def mesh_residuals(s: Any, inputs: Any, p: Any) -> list[Any]:
        z = feed(inputs)
        x = [s["x1"], s["x2"]]
        y = [s["y1"], s["y2"]]
        t = s["T_K"]
        gamma = nrtl(x, compute_tau(t, p), alpha)
        pressure = inputs["P"] * PASCAL_PER_BAR
        material = [_FEED_FLOW * z[i] - vapour_flow * y[i] - s["L"] * x[i] for i in (0, 1)]
        equilibrium = [
            y[i] - x[i] * gamma[i] * components[i].vapour_pressure(t) / pressure for i in (0, 1)
        ]
        summation = [sum(x) - 1, sum(y) - 1]
        enthalpy_rise = sum(
            vapour_flow * y[i] * vapour_enthalpy(components[i], t)
            + s["L"] * x[i] * liquid_enthalpy(components[i], t)
            - _FEED_FLOW * z[i] * liquid_enthalpy(components[i], REFERENCE_TEMPERATURE)
            for i in (0, 1)
        )
        # The enthalpy flows are in kJ/h, and the duty is in kW.
        return [*material, *equilibrium, *summation, s["Q"] - enthalpy_rise / 3600]

    def guess_temperature(inputs: Any, p: Any) -> Any:
        return estimate_bubble_point(components, feed(inputs), inputs["P"] * PASCAL_PER_BAR)

    fractions = [doe.Unknown(name, 0.5, 0, 1) for name in ("x1", "x2", "y1", "y2")]
    return doe.ImplicitModel(
        mesh_residuals,
        inputs=[doe.Input(feed_name, 0, 1, "mol/mol"), doe.Input("P", *pressures, "bar")],
        parameters=[
            doe.Parameter("a12", a12),
            doe.Parameter("a21", a21),
            doe.Parameter("b12", b12, None if b12 else _B_SCALE, unit="K"),
            doe.Parameter("b21", b21, None if b21 else _B_SCALE, unit="K"),
        ],
        outputs=[
            doe.Output(f"y_{label}", sigma_y, "mol/mol"),
            doe.Output("T", sigma_temperature, "°C"),
        ],
        unknowns=[
            *fractions,
            doe.Unknown("L", _FEED_FLOW - vapour_flow, lower=0, unit="kmol/h"),
            doe.Unknown("T_K", guess_temperature, lower=1, unit="K"),
            doe.Unknown("Q", 1.0, unit="kW"),
        ],
        measure=lambda s, x, p: {f"y_{label}": s["y1"], "T": s["T_K"] - ZERO_CELSIUS},
        review=review,
    )
