"""A flash and a distillation column, as plants that a mixture's parameters are measured for.

Both are made of equilibrium stages, with the balances of each component and of enthalpy. The liquid
feed counts as one more stage, which gives its enthalpy. Flows are in mol for each mol of feed.
"""

import contextlib
import functools
import itertools
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

import procdoe as doe
from flowsheets.arrays import Array, as_array
from flowsheets.mixtures.liquids import SHARE, Values, gather, scatter
from flowsheets.mixtures.mixture import (
    FRACTION,
    Mixture,
    MixtureLike,
    Range,
    State,
    as_mixture,
    build_pressure_input,
    build_temperature_input,
    check_pressure,
    read_range,
)
from flowsheets.mixtures.stages import Stages
from flowsheets.mixtures.substitution import estimate_column, estimate_flash
from flowsheets.thermo import ATMOSPHERE, PASCAL_PER_BAR, ZERO_CELSIUS

Feed = Mapping[str, float] | Sequence[float]
_MOST_STAGES = 100
_FEED_ROUNDING = 1e-3  # The feed's mole fractions may miss 1 by this much.


def flash_plant(
    mixture: MixtureLike,
    feed: Feed,
    *,
    temperatures: Range | None = None,
    vapour_fraction: Range | None = None,
    pressures: Range = ATMOSPHERE,
    feed_flow: float = 1.0,
    feed_temperature: float | None = None,
) -> doe.ImplicitModel:
    """Build a flash drum, as the plant of `Predictions` or `predict`.

    The inputs are `P`, and either `T` or `vapour_fraction`. The outputs are the other of those two,
    the mole fractions `top_<name>` of the vapour and `bottom_<name>` of the liquid, and the `duty` in kW.

    Parameters
    ----------
    mixture : Mixture, or list of Component or str
        The mixture, or its components.
    feed : dict or list of float
        The feed's mole fractions, by name or in the order of the components.
    temperatures, vapour_fraction : float or (float, float)
        One of these: the temperature in °C, or the share of the feed that is vaporised. A range lets
        an `OperatingOptimum` choose.
    pressures : float or (float, float), default one atmosphere
        The pressure or its range, in bar.
    feed_flow : float, default 1
        In kmol/h.
    feed_temperature : float, optional
        The temperature of the liquid feed in °C. By default it is at its bubble point.

    Returns
    -------
    ImplicitModel

    Examples
    --------
    >>> import flowsheets
    >>> drum = flowsheets.flash_plant(["ethanol", "water"], [0.2, 0.8], temperatures=87)
    >>> drum.outputs[-2].name, drum.simulate([[87, 1]])[0, -2].round(2).item()
    ('vapour_fraction', 0.34)
    """
    whole = as_mixture(mixture)
    plant = _Plant(whole, feed, feed_flow, feed_temperature, [""])
    if temperatures is not None and vapour_fraction is None:
        setting = build_temperature_input(temperatures)
        reading = doe.Output("vapour_fraction", unit=FRACTION)
    elif vapour_fraction is not None and temperatures is None:
        setting = _build_share_input("vapour_fraction", vapour_fraction)
        reading = doe.Output("T", unit="°C")
    else:
        raise doe.InputError("Give the flash either `temperatures` or `vapour_fraction`.")

    def equations(s: Values, inputs: Values, p: Values) -> dict[str, Any]:
        x, y, temperature, _ = plant.stages.get_state(s)
        residuals, (saturation,) = plant.compute_common_residuals(s, inputs, p)
        share = s["V"]
        balances = x[:, 0] - y[:, 1] * as_array(share) - x[:, 1] * as_array(1 - share)
        residuals |= scatter(np.array(whole.name_components("balance")), balances)
        if "T" in inputs:
            # Either the stage is saturated, or it holds only liquid, or only vapour.
            residuals["saturation"] = ca.fmin(ca.fmax(-saturation, share - 1), share)
            residuals["T"] = temperature[1] - ZERO_CELSIUS - inputs["T"]
        else:
            residuals["saturation"] = saturation
            residuals["V"] = share - inputs["vapour_fraction"]
        return residuals

    def measure(s: Values, inputs: Values, p: Values) -> dict[str, Any]:
        x, y, temperature, _ = plant.stages.get_state(s)
        liquid, vapour = plant.stages.compute_enthalpies(s, p)
        heat = s["V"] * vapour[1] + (1 - s["V"]) * liquid[1] - liquid[0]
        return plant.name_products(y[:, 1], x[:, 1]) | {
            "T": temperature[1] - ZERO_CELSIUS,
            "vapour_fraction": s["V"],
            "duty": heat * plant.kilowatts,
        }

    def estimate(inputs: Values, p: Values, liquid: Array) -> dict[str, Any]:
        fed = plant.estimate_feed(inputs, p)
        temperature = inputs["T"] + ZERO_CELSIUS if "T" in inputs else None
        drum, share = estimate_flash(
            whole, p, fed.x, liquid, temperature, fed.pressure, inputs.get("vapour_fraction")
        )
        return plant.name_states([fed, drum]) | {"V": share}

    def restart(s: Values, inputs: Values, p: Values) -> Iterator[dict[str, Array]]:
        """Yield the stages' starts. At a set temperature, a second one is the whole feed as two liquids."""
        for number, start in enumerate(plant.stages.restart(estimate, s, inputs, p)):
            yield start
            if "T" in inputs and not number:
                liquid = {
                    f"liquid_{item.name}": s[f"liquid_{item.name} in the feed"]
                    for item in whole.components
                }
                liquid |= dict.fromkeys(
                    ["V", SHARE, *whole.name_components("lnK")], 0 * inputs["T"]
                )
                for split in itertools.islice(
                    plant.stages.restart(estimate, {**s, **liquid}, inputs, p), 1
                ):
                    yield liquid | split

    return plant.build(
        equations,
        [setting, build_pressure_input(whole, pressures)],
        [reading, doe.Output("duty", unit="kW")],
        [doe.Unknown("V", 0.5)],
        measure,
        restart,
    )


def column_plant(
    mixture: MixtureLike,
    feed: Feed,
    *,
    stages: int,
    feed_stage: int,
    reflux: Range,
    distillate: Range,
    pressures: Range = ATMOSPHERE,
    feed_flow: float = 1.0,
    feed_temperature: float | None = None,
) -> doe.ImplicitModel:
    """Build a distillation column with a total condenser, as the plant of `Predictions` or `predict`.

    The inputs are `reflux`, `distillate` and `P`. The outputs are the mole fractions `top_<name>` and
    `bottom_<name>` of the products, their temperatures `T_top` and `T_bottom` in °C, the reboiler's
    `duty` in kW, and the heat that the condenser removes, `condenser_duty`.

    Parameters
    ----------
    mixture : Mixture, or list of Component or str
        The mixture, or its components.
    feed : dict or list of float
        The feed's mole fractions, by name or in the order of the components.
    stages : int
        The number of equilibrium stages, up to 100. The reboiler is the last, and the condenser is none.
    feed_stage : int
        The stage that gets the feed, counted from 1 at the top.
    reflux : float or (float, float)
        The ratio of the reflux to the distillate. A range lets an `OperatingOptimum` choose.
    distillate : float or (float, float)
        The share of the feed's moles that leaves at the top, or its range.
    pressures : float or (float, float), default one atmosphere
        The pressure of all stages or its range, in bar.
    feed_flow : float, default 1
        In kmol/h.
    feed_temperature : float, optional
        The temperature of the liquid feed in °C. By default it is at its bubble point.

    Returns
    -------
    ImplicitModel

    Examples
    --------
    >>> import flowsheets
    >>> column = flowsheets.column_plant(
    ...     ["methanol", "water"], [0.4, 0.6], stages=12, feed_stage=8, reflux=(1, 3), distillate=0.4
    ... )
    >>> column.outputs[0].name, column.simulate([[1.5, 0.4, 1]])[0, 0].round(3).item()
    ('top_methanol', 0.987)
    """
    whole = as_mixture(mixture)
    is_whole = all(isinstance(number, numbers.Integral) for number in (stages, feed_stage))
    if not is_whole or not 1 <= feed_stage <= stages <= _MOST_STAGES:
        raise doe.InputError(
            f"A column needs 1 ≤ feed_stage ≤ stages ≤ {_MOST_STAGES}, in whole numbers, but they "
            f"are {feed_stage} and {stages}."
        )
    places = [f" on stage {number}" for number in range(1, stages + 1)]
    plant = _Plant(whole, feed, feed_flow, feed_temperature, [" in the condenser", *places])
    liquid_names, vapour_names = np.char.add([["L"], ["V"]], places)
    is_fed = np.arange(1, stages + 1) == feed_stage

    def guess_liquid(inputs: Values, p: Values, number: int) -> Any:
        """Return a stage's liquid flow with constant molar overflow."""
        if number == stages:
            return 1 - inputs["distillate"]
        return inputs["reflux"] * inputs["distillate"] + (number >= feed_stage)

    def get_top_vapour(inputs: Values, p: Values) -> Any:
        return (inputs["reflux"] + 1) * inputs["distillate"]

    def compute_net_outflows(s: Values, inputs: Values, liquid: Array, vapour: Array) -> Array:
        """Return what leaves each stage less what enters it, of what the two phases carry per mole."""
        reflux = inputs["reflux"] * inputs["distillate"]
        down = np.hstack([as_array(reflux), gather(s, liquid_names)]) * liquid[..., 1:]
        up = gather(s, vapour_names) * vapour[..., 2:]
        from_below = np.concatenate([up[..., 1:], 0 * up[..., :1]], axis=-1)
        return np.diff(down) + up - from_below - is_fed * liquid[..., :1]

    def equations(s: Values, inputs: Values, p: Values) -> dict[str, Any]:
        x, y, _, _ = plant.stages.get_state(s)
        residuals, saturation = plant.compute_common_residuals(s, inputs, p)
        heats = compute_net_outflows(s, inputs, *plant.stages.compute_enthalpies(s, p))
        balances = np.char.add(np.c_[whole.name_components("balance")], places)
        return residuals | {
            **scatter(np.array(whole.name_components("reflux")), x[:, 1] - y[:, 2]),
            **scatter(np.char.add("saturation", ["", *places]), saturation),
            **scatter(balances, compute_net_outflows(s, inputs, x, y)),
            **scatter(np.char.add("summation", places), x[:, 2:].sum(axis=0) - 1),
            **dict(zip(np.char.add("enthalpy", places[:-1]), heats, strict=False)),
            "top vapour": s[vapour_names[0]] - get_top_vapour(inputs, p),
        }

    def measure(s: Values, inputs: Values, p: Values) -> dict[str, Any]:
        x, _, temperature, _ = plant.stages.get_state(s)
        liquid, vapour = plant.stages.compute_enthalpies(s, p)
        return plant.name_products(x[:, 1], x[:, -1]) | {
            "T_top": temperature[1] - ZERO_CELSIUS,
            "T_bottom": temperature[-1] - ZERO_CELSIUS,
            "duty": compute_net_outflows(s, inputs, liquid, vapour)[-1] * plant.kilowatts,
            "condenser_duty": s[vapour_names[0]] * (vapour[2] - liquid[1]) * plant.kilowatts,
        }

    guesses = dict.fromkeys(map(str, vapour_names), get_top_vapour)
    for number, name in enumerate(liquid_names, start=1):
        guesses[str(name)] = functools.partial(guess_liquid, number=number)

    def estimate(inputs: Values, p: Values, _: Array) -> dict[str, Any]:
        fed = plant.estimate_feed(inputs, p)
        flows = {name: guess(inputs, p) for name, guess in guesses.items()}
        liquid = np.array([flows[name] for name in liquid_names])
        vapour = np.array([inputs["distillate"], *(flows[name] for name in vapour_names[1:])])
        x, y, temperature, pressure = estimate_column(whole, p, fed, is_fed, liquid, vapour)
        condenser = State(y[:, 0], y[:, 0], temperature[0], pressure)
        trays = [State(x[:, k], y[:, k], temperature[k], pressure) for k in range(stages)]
        return plant.name_states([fed, condenser, *trays]) | flows

    return plant.build(
        equations,
        [
            doe.Input("reflux", *read_range(reflux, "reflux", 0)),
            _build_share_input("distillate", distillate),
            build_pressure_input(whole, pressures),
        ],
        [
            *(doe.Output(name, unit="°C") for name in ("T_top", "T_bottom")),
            *(doe.Output(name, unit="kW") for name in ("duty", "condenser_duty")),
        ],
        [doe.Unknown(name, guess, lower=0) for name, guess in guesses.items()],
        measure,
        functools.partial(plant.stages.restart, estimate),
    )


class _Plant:
    """What a flash and a column share. The first of its `stages` is the feed, and the `places` follow.

    `kilowatts` converts a heat in J for each mol of feed.
    """

    def __init__(
        self,
        mixture: Mixture,
        feed: Feed,
        flow: float,
        temperature: float | None,
        places: Sequence[str],
    ) -> None:
        self._mixture = mixture
        self._feed = _read_feed(mixture, feed)
        self._temperature = temperature
        if temperature is not None:
            self._temperature = read_range(temperature, "feed_temperature", -ZERO_CELSIUS)[0]
            pressures = [
                item.vapour_pressure(self._temperature + ZERO_CELSIUS)
                for item in mixture.components
            ]
            check_pressure(
                mixture,
                self._feed @ pressures,
                f"To be liquid at {self._temperature:g} °C, the feed",
            )
        self.kilowatts = read_range(flow, "feed_flow", 0)[0] / 3600
        self.stages = Stages(mixture, [" in the feed", *places])

    def compute_common_residuals(
        self, s: Values, inputs: Values, p: Values
    ) -> tuple[dict[str, Any], Array]:
        """Return the residuals of the equilibria, the feed and P, and the saturation of the `places`."""
        state = self.stages.get_state(s)
        residuals, saturation = self.stages.compute_equilibria(s, p)
        names = np.array(self._mixture.name_components("feed"))
        residuals |= scatter(names, state.x[:, 0] - self._feed)
        residuals["P"] = state.pressure[0] / PASCAL_PER_BAR - inputs["P"]
        residuals["T in the feed"] = saturation[0]
        if self._temperature is not None:
            residuals["T in the feed"] = state.temperature[0] - ZERO_CELSIUS - self._temperature
        return residuals, saturation[1:]

    def estimate_feed(self, inputs: Values, p: Values) -> State:
        """Return roughly the feed at its bubble point."""
        pressure = inputs["P"] * PASCAL_PER_BAR
        feed = np.outer(self._feed, np.ones(len(pressure)))
        return estimate_flash(self._mixture, p, feed, feed, None, pressure, 0)[0]

    def name_states(self, states: Sequence[State]) -> dict[str, Any]:
        """Return the unknowns of all stages by name, from their states in order."""
        x, y, temperature, _ = map(np.hstack, zip(*states, strict=True))
        return self.stages.name_state(State(x, y, temperature, states[0].pressure))

    def name_products(self, top: Array, bottom: Array) -> dict[str, Any]:
        names = self._mixture.name_components
        return dict(zip(names("top") + names("bottom"), [*top, *bottom], strict=True))

    def build(
        self,
        equations: Any,
        inputs: Sequence[doe.Input],
        outputs: Sequence[doe.Output],
        flows: Sequence[doe.Unknown],
        measure: Any,
        restart: Any,
    ) -> doe.ImplicitModel:
        """Return the model. The products' mole fractions come before the further `outputs`."""

        def guess(inputs: Values, p: Values) -> State:
            pressure = inputs["P"] * PASCAL_PER_BAR
            return self.stages.guess_bubble_point(self._feed[:, None], p, pressure=pressure)

        names = self._mixture.name_components
        return doe.ImplicitModel(
            equations,
            inputs,
            self._mixture.binaries.build_parameters(),
            [
                *(doe.Output(name, unit=FRACTION) for name in names("top") + names("bottom")),
                *outputs,
            ],
            unknowns=[*self.stages.build_unknowns(guess), *flows],
            measure=measure,
            restart=restart,
            review=self.stages.review,
        )


def _build_share_input(name: str, given: Range) -> doe.Input:
    """Return an input for a share of the feed, which must lie between 0 and 1."""
    low, high = read_range(given, name, -math.inf)
    if not 0 < low <= high < 1:
        raise doe.InputError(f"`{name}` must lie above 0 and below 1, but is {given}.")
    return doe.Input(name, low, high, FRACTION)


def _read_feed(mixture: Mixture, feed: Feed) -> Array:
    """Return the feed's mole fractions in the order of the components. A dict may leave out one."""
    names = [item.name for item in mixture.components]
    with contextlib.suppress(TypeError, ValueError):
        if isinstance(feed, Mapping) and feed.keys() <= set(names):
            rest = max(1 - sum(feed.values()), 0)
            feed = [feed.get(name, rest) for name in names]
        fractions = np.array(feed, dtype=float).reshape(len(names))
        if fractions.min() >= 0 and abs(fractions.sum() - 1) <= _FEED_ROUNDING:
            return fractions / fractions.sum()
    raise doe.InputError(
        f"`feed` must give the mole fractions of {', '.join(names)}, which add up to 1, but is {feed}."
    )
