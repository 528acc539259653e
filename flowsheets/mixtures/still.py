"""The equilibrium still: vapour–liquid equilibrium of a feed at a given vapour fraction.

A feed z splits into a liquid x and a vapour y, with the balances zᵢ = β yᵢ + (1 − β) xᵢ for the
vapour fraction β. One of T and P is set, and the other is solved for. There is no energy balance.
"""

import functools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import procdoe as doe
from flowsheets.arrays import Array
from flowsheets.mixtures.liquids import SHARE, Values, scatter
from flowsheets.mixtures.mixture import (
    Mixture,
    MixtureLike,
    Range,
    State,
    build_feed_constraints,
    build_feed_inputs,
    build_fraction_outputs,
    build_pressure_input,
    build_temperature_input,
    check_pressure,
    get_feed,
)
from flowsheets.mixtures.stages import Stages
from flowsheets.mixtures.substitution import estimate_flash
from flowsheets.thermo import ATMOSPHERE, PASCAL_PER_BAR, ZERO_CELSIUS

# The model is right inside the gap too, so a design needs no margin to it.
ONE_LIQUID = doe.Constraint(SHARE, upper=0, probability=0.5)


def mixture_model(
    components: MixtureLike,
    *,
    pressures: Range | None = None,
    temperatures: Range | None = None,
    vapour_fraction: float = 0.0,
    sigma_y: float | Mapping[str, float] | None = 0.005,
    sigma_temperature: float | None = None,
    sigma_pressure: float | None = None,
    sigma_x: float | None = None,
    two_liquids: bool = False,
    **options: Any,
) -> doe.ImplicitModel:
    """Build an equilibrium still for a mixture whose binary parameters are to be estimated.

    The inputs are the feed's mole fractions `x_<name>`, and either `P` or `T`. The outputs are the
    vapour's mole fractions `y_<name>`, and the other of `T` and `P`. The last component has neither
    an input nor an output, since it takes the rest. Constraints may also name the liquid's mole
    fractions, `liquid_<name>`. docs/mixtures.md says more.

    Parameters
    ----------
    components : Mixture, or list of Component or str
        The mixture, or its components.
    pressures : float or (float, float), optional
        The pressure or its range, in bar. `P` is then set and `T` measured. The default is one
        atmosphere.
    temperatures : float or (float, float), optional
        The temperature or its range, in °C, in place of `pressures`. `T` is then set and `P` measured.
    vapour_fraction : float, default 0
        The share of the feed that is vaporised: 0 at the bubble point, and 1 at the dew point.
    sigma_y : float, dict or None, default 0.005
        The standard deviation of a mole fraction of the vapour, or None if that is not analysed. A
        dict names the components that are analysed.
    sigma_temperature, sigma_pressure : float, optional
        Their standard deviations, in K and bar. By default, the measured one has 0.1 K or 0.002 bar,
        and the one that is set is exact.
    sigma_x : float, optional
        The standard deviation of a mole fraction of the feed. By default it is exact.
    two_liquids : bool, default False
        Whether a design may choose runs in which the liquid splits.
    **options
        With a list of components: `activity`, `estimate`, `values` and `vapour`, as for `Mixture`.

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
    [[0.78, 72.7]]
    """
    if isinstance(components, Mixture) and options:
        raise doe.InputError(f"Give {', '.join(options)} to the Mixture, and not to its model.")
    mixture = components if isinstance(components, Mixture) else Mixture(components, **options)
    if pressures is not None and temperatures is not None:
        raise doe.InputError(
            "Give `pressures` or `temperatures` for the one that you set. The other is measured."
        )
    if not isinstance(vapour_fraction, numbers.Real) or not 0 <= vapour_fraction <= 1:
        raise doe.InputError(
            f"vapour_fraction must be one number between 0 and 1, but is {vapour_fraction}."
        )
    if temperatures is None:
        pressures = ATMOSPHERE if pressures is None else pressures
        setting = build_pressure_input(mixture, pressures, sigma_pressure)
        reading = doe.Output("T", 0.1 if sigma_temperature is None else sigma_temperature, "°C")
    else:
        setting = build_temperature_input(temperatures, sigma_temperature)
        reading = doe.Output("P", 0.002 if sigma_pressure is None else sigma_pressure, "bar")
        hottest = setting.upper + ZERO_CELSIUS
        check_pressure(mixture, min(item.vapour_pressure(hottest) for item in mixture.components))
    stage = Stages(mixture)

    def get_conditions(inputs: Values) -> tuple[Any, Any]:
        """Return the temperature in K and the pressure in Pa, with None for the one that is not set."""
        if "P" in inputs:
            return None, inputs["P"] * PASCAL_PER_BAR
        return inputs["T"] + ZERO_CELSIUS, None

    def guess(inputs: Values, p: Values) -> State:
        return stage.guess_bubble_point(get_feed(mixture, inputs), p, *get_conditions(inputs))

    def estimate(inputs: Values, p: Values, liquid: Array) -> dict[str, Any]:
        feed = get_feed(mixture, inputs)
        state, _ = estimate_flash(
            mixture, p, feed, liquid, *get_conditions(inputs), vapour_fraction
        )
        return stage.name_state(state)

    def measure(s: Values, inputs: Values, p: Values) -> dict[str, Any]:
        state = stage.get_state(s)
        return {"T": state.temperature[0] - ZERO_CELSIUS, "P": state.pressure[0] / PASCAL_PER_BAR}

    def equations(s: Values, inputs: Values, p: Values) -> dict[str, Any]:
        state = stage.get_state(s)
        residuals, saturation = stage.compute_equilibria(s, p)
        balances = (
            get_feed(mixture, inputs) - vapour_fraction * state.y - (1 - vapour_fraction) * state.x
        )
        residuals |= scatter(np.array(mixture.name_components("balance")), balances)
        residuals["saturation"] = saturation[0]
        residuals[setting.name] = measure(s, inputs, p)[setting.name] - inputs[setting.name]
        return residuals

    return doe.ImplicitModel(
        equations,
        inputs=[*build_feed_inputs(mixture, sigma_x), setting],
        parameters=mixture.binaries.build_parameters(),
        outputs=[*build_fraction_outputs(mixture, "y", sigma_y), reading],
        unknowns=stage.build_unknowns(guess),
        measure=measure,
        constraints=[*build_feed_constraints(mixture), *keep_out_of_gap(mixture, two_liquids)],
        restart=functools.partial(stage.restart, estimate),
        review=stage.review,
    )


def keep_out_of_gap(mixture: Mixture, two_liquids: bool) -> Sequence[doe.Constraint]:
    """Return the limit that keeps a design to one liquid, if it needs one."""
    return [ONE_LIQUID] if mixture.binaries.can_split and not two_liquids else []
