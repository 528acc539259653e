"""Vapour–liquid equilibrium of any number of components, with an ideal vapour.

A feed z splits into a liquid x and a vapour y, at a given vapour fraction β. The equations are the
balances zᵢ = β yᵢ + (1 − β) xᵢ, the modified Raoult's law yᵢ P = xᵢ γᵢ P°ᵢ(T), and Σ yᵢ = Σ xᵢ. One
of T and P is set, and the other is solved for. There is no energy balance.
"""

import contextlib
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import procdoe as doe
from flowsheets.binaries import BinaryParameters
from flowsheets.flash import estimate_bubble_point
from flowsheets.substances import resolve_components
from flowsheets.thermo import PASCAL_PER_BAR, ZERO_CELSIUS, Component
from flowsheets.validity import review_equilibrium

_ATMOSPHERE = 1.01325  # bar
# A mole fraction may lie this far outside [0, 1], since rounded data can leave the last one below 0.
# The product differs from 1e-4 in its last bit, which is part of the model's fingerprint.
_FRACTION_MARGIN = 100 * 1e-6
Range = float | tuple[float, float]


def mixture_model(
    components: Sequence[Component | str],
    *,
    activity: str = "nrtl",
    estimate: Sequence[str] | None = None,
    values: Mapping[str, float] | None = None,
    pressures: Range | None = None,
    temperatures: Range | None = None,
    vapour_fraction: float = 0.0,
    sigma_y: float | None = 0.005,
    sigma_temperature: float = 0.1,
    sigma_pressure: float = 0.002,
) -> doe.ImplicitModel:
    """Build the flash of a mixture whose binary interaction parameters are to be estimated.

    The inputs are the feed's mole fractions `x_<name>`, and either `P` or `T`. The outputs are the
    vapour's mole fractions `y_<name>`, and the other of `T` and `P`. The last component has neither
    an input nor an output, since it takes the rest. Constraints may also name the liquid's mole
    fractions, `liquid_<name>`. docs/mixtures.md says more.

    Parameters
    ----------
    components : list of Component or str
        2 to 12 components. A name or a CAS number is looked up by `component`.
    activity : {"nrtl", "wilson", "uniquac"}, default "nrtl"
        The model of the liquid. aᵢⱼ + bᵢⱼ/T is NRTL's τᵢⱼ, Wilson's ln Λᵢⱼ or UNIQUAC's ln τᵢⱼ.
    estimate : list of str, optional
        The parameters to estimate, such as "b12", "a21" and "alpha12". They are numbered by the
        places in `components`. "a", "b" or "alpha" stands for all pairs. The default is ["b"].
    values : dict, optional
        The parameters' first or fixed values, by the same names. Those that are left out come from
        `tabulated_binaries`, which needs the `properties` extra. The notes of a design or a fit say
        what was taken where the tables have nothing.
    pressures : float or (float, float), optional
        The pressure or its range, in bar. `P` is then set and `T` measured. The default is one
        atmosphere.
    temperatures : float or (float, float), optional
        The temperature or its range, in °C, in place of `pressures`. `T` is then set and `P` measured.
    vapour_fraction : float, default 0
        The share of the feed that is vaporised: 0 at the bubble point, and 1 at the dew point.
    sigma_y : float or None, default 0.005
        The standard deviation of a mole fraction of the vapour, or None if that is not analysed.
    sigma_temperature : float, default 0.1
        The standard deviation of a measured temperature, in K.
    sigma_pressure : float, default 0.002
        The standard deviation of a measured pressure, in bar.

    Returns
    -------
    ImplicitModel

    Examples
    --------
    >>> import flowsheets
    >>> model = flowsheets.mixture_model(
    ...     [flowsheets.METHANOL, flowsheets.WATER],
    ...     values={"b12": -95, "b21": 400, "alpha12": 0.3},
    ...     pressures=(0.5, 2),
    ... )
    >>> model.simulate([[0.5, 1.0]]).round(2).tolist()  # y_methanol and T, at 1 bar
    [[0.79, 72.59]]
    """
    parts = resolve_components(components)
    if pressures is not None and temperatures is not None:
        raise doe.InputError(
            "Give `pressures` or `temperatures` for the one that you set. The other is measured."
        )
    if not isinstance(vapour_fraction, numbers.Real) or not 0 <= vapour_fraction <= 1:
        raise doe.InputError(
            f"vapour_fraction must be one number between 0 and 1, but is {vapour_fraction}."
        )
    binaries = BinaryParameters(parts, activity, values or {}, estimate)
    is_isobaric = temperatures is None
    feeds, liquids, vapours = (
        [f"{prefix}_{item.name}" for item in parts] for prefix in ("x", "liquid", "y")
    )

    def feed(inputs: Any) -> list[Any]:
        chosen = [inputs[name] for name in feeds[:-1]]
        return [*chosen, 1 - sum(chosen)]

    def conditions(s: Any, inputs: Any) -> tuple[Any, Any]:
        """Return the temperature in K and the pressure in Pa."""
        if is_isobaric:
            return s["T_K"], inputs["P"] * PASCAL_PER_BAR
        return inputs["T"] + ZERO_CELSIUS, s["P"] * PASCAL_PER_BAR

    def equations(s: Any, inputs: Any, p: Any) -> dict[str, Any]:
        x = [s[n] for n in liquids]
        y = [s[n] for n in vapours]
        t, pressure = conditions(s, inputs)
        gammas = binaries.compute_gammas(x, t, p)
        residuals = {"summation": sum(y) - sum(x)}
        for i, (item, z) in enumerate(zip(parts, feed(inputs), strict=True)):
            residuals[f"balance of {item.name}"] = (
                z - vapour_fraction * y[i] - (1 - vapour_fraction) * x[i]
            )
            residuals[f"equilibrium of {item.name}"] = (
                y[i] - x[i] * gammas[i] * item.vapour_pressure(t) / pressure
            )
        return residuals

    def activities(z: list[Any], t: Any, p: Any) -> list[Any]:
        """Return the activities zᵢ γᵢ of a liquid with the feed's composition."""
        return [
            share * gamma for share, gamma in zip(z, binaries.compute_gammas(z, t, p), strict=True)
        ]

    def guess_temperature(inputs: Any, p: Any) -> Any:
        """Return the feed's bubble point in K, with the activities at its ideal bubble point."""
        z = feed(inputs)
        pressure = inputs["P"] * PASCAL_PER_BAR
        t = estimate_bubble_point(parts, z, pressure)
        return estimate_bubble_point(parts, activities(z, t, p), pressure)

    def guess_pressure(inputs: Any, p: Any) -> Any:
        """Return the feed's bubble pressure in bar."""
        t = inputs["T"] + ZERO_CELSIUS
        active = activities(feed(inputs), t, p)
        total = sum(a * item.vapour_pressure(t) for a, item in zip(active, parts, strict=True))
        return total / PASCAL_PER_BAR

    def review(s: Any, inputs: Any, p: Any) -> list[str]:
        x = np.array([s[name] for name in liquids])
        t = conditions(s, inputs)[0]
        return review_equilibrium(parts, binaries.compute_gammas, x, t, p) + binaries.notes

    if temperatures is None:
        setting = doe.Input(
            "P",
            *_read_range(_ATMOSPHERE if pressures is None else pressures, "pressures", 0),
            "bar",
        )
        unknown = doe.Unknown("T_K", guess_temperature, lower=1, unit="K")
        reading = doe.Output("T", sigma_temperature, "°C")
    else:
        setting = doe.Input("T", *_read_range(temperatures, "temperatures", -ZERO_CELSIUS), "°C")
        unknown = doe.Unknown("P", guess_pressure, lower=0, unit="bar")
        reading = doe.Output("P", sigma_pressure, "bar")
    fractions = [
        doe.Unknown(
            name, lambda inputs, p, i=i: feed(inputs)[i], -_FRACTION_MARGIN, 1 + _FRACTION_MARGIN
        )
        for phase in (liquids, vapours)
        for i, name in enumerate(phase)
    ]
    # With two components, the bounds of the one input keep the last fraction from being negative.
    constraints = []
    if len(parts) > 2:
        constraints.append(doe.Constraint(lambda inputs: feed(inputs)[-1], lower=0))
    return doe.ImplicitModel(
        equations,
        inputs=[*(doe.Input(name, 0, 1, "mol/mol") for name in feeds[:-1]), setting],
        parameters=binaries.build_parameters(),
        outputs=[
            *(doe.Output(name, sigma_y, "mol/mol") for name in vapours[:-1] if sigma_y is not None),
            reading,
        ],
        unknowns=[*fractions, unknown],
        measure=(lambda s, inputs, p: {"T": s["T_K"] - ZERO_CELSIUS}) if is_isobaric else None,
        constraints=constraints,
        review=review,
    )


def _read_range(given: Range, argument: str, above: float) -> tuple[float, float]:
    """Return the two ends of a range, which are equal for one number. The first must be `above`."""
    with contextlib.suppress(TypeError, ValueError):
        low, high = np.broadcast_to(np.asarray(given, dtype=float), 2).tolist()
        if low > above:
            return low, high
    raise doe.InputError(
        f"`{argument}` must be one number above {above:g}, or the two ends of a range."
    )
