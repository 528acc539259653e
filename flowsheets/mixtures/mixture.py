"""A mixture as the user states it, and the variables that all its models share."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

import procdoe as doe
from flowsheets.arrays import Array, exp, stack
from flowsheets.mixtures.binaries import BinaryParameters
from flowsheets.mixtures.vapour import Vapour
from flowsheets.substances import resolve_components
from flowsheets.thermo import PASCAL_PER_BAR, ZERO_CELSIUS, Component

Range = float | tuple[float, float]
FRACTION = "mol/mol"


class State(NamedTuple):
    """Some stages' liquids and vapours, their temperatures in K, and the pressure in Pa."""

    x: Array
    y: Array
    temperature: Array
    pressure: Array


class Mixture:
    """Some components, with the models of their liquid and vapour, and their binary parameters.

    All rigs and plants that are built from one mixture share its parameters.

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
        `tabulated_binaries` or else from UNIFAC, which both need the `properties` extra.
    vapour : {"real", "ideal"}, default "real"
        A real vapour has fugacity coefficients, the Poynting factor and the dimers of acids.

    Attributes
    ----------
    components : list of Component
    notes : list of str
        What the names were taken for, and where the values come from.

    Examples
    --------
    >>> import flowsheets
    >>> mixture = flowsheets.Mixture(["ethanol", "water"], estimate=["a", "b"])
    >>> [item.name for item in flowsheets.excess_enthalpy_model(mixture).parameters]
    ['a12', 'a21', 'b12', 'b21']
    """

    def __init__(
        self,
        components: Sequence[Component | str],
        *,
        activity: str = "nrtl",
        estimate: Sequence[str] | None = None,
        values: Mapping[str, float] | None = None,
        vapour: str = "real",
    ) -> None:
        if vapour not in ("real", "ideal"):
            raise doe.InputError(f"`vapour` must be 'real' or 'ideal', but is {vapour!r}.")
        self.components = resolve_components(components)
        self.binaries = BinaryParameters(self.components, activity, values or {}, estimate, vapour)
        self.vapour_model = Vapour(self.components, is_real=vapour == "real")
        self.notes = [
            f"{item.name} is taken to be {item.known_as} ({item.cas})."
            for item in self.components
            if item.known_as
        ]
        self.notes += self.binaries.notes

    def compute_ratios(self, state: State, p: Mapping[str, Any]) -> Array:
        """Return Kᵢ = γᵢ f°ᵢ / (φᵢ P) for one liquid phase x, with the estimated parameters `p`."""
        x, y, temperature, pressure = state
        logs = self.binaries.prepare(temperature, p)(x)
        logs = logs + self.vapour_model.compute_log_liquid_fugacities(temperature, pressure)
        return (
            exp(logs - self.vapour_model.compute_log_coefficients(y, temperature, pressure))
            / pressure
        )

    def name_components(self, prefix: str) -> list[str]:
        return [f"{prefix}_{item.name}" for item in self.components]


MixtureLike = Mixture | Sequence[Component | str]


def as_mixture(given: MixtureLike) -> Mixture:
    """Return a mixture as it is, and a list of components as a mixture with the default options."""
    return given if isinstance(given, Mixture) else Mixture(given)


def build_feed_inputs(mixture: Mixture, sigma: float | None) -> list[doe.Input]:
    """Return the feed's mole fractions `x_<name>`. The last component takes the rest."""
    *names, last = mixture.name_components("x")
    return [doe.Input(name, 0, 1, FRACTION, sigma=sigma, remainder=last) for name in names]


def get_feed(mixture: Mixture, inputs: Mapping[str, Any]) -> Array:
    """Return the mole fractions of all components in the feed."""
    chosen = [inputs[name] for name in mixture.name_components("x")[:-1]]
    return stack([*chosen, 1 - sum(chosen)])


def build_feed_constraints(mixture: Mixture) -> list[doe.Constraint]:
    """Return what keeps the feed's last mole fraction at 0 or more. With two components, a bound does."""
    last = doe.Constraint(lambda inputs: get_feed(mixture, inputs)[-1, 0], lower=0)
    return [last] if len(mixture.components) > 2 else []


def build_fraction_outputs(
    mixture: Mixture,
    prefix: str,
    sigmas: float | Mapping[str, float] | None,
    rest: int = -1,
    relative_sigma: float | None = None,
) -> list[doe.Output]:
    """Return a phase's analysed mole fractions: those in a dict of `sigmas`, or all but number `rest`."""
    names = [item.name for item in mixture.components]
    if not isinstance(sigmas, Mapping):
        sigmas = {name: sigmas for name in names if name != names[rest] and sigmas is not None}
    if not sigmas.keys() <= set(names):
        raise doe.InputError(f"The keys of a dict of sigmas must be among {', '.join(names)}.")
    others = [f"{prefix}_{name}" for name in names if name not in sigmas]
    remainder = others[0] if len(others) == 1 else ""
    return [
        doe.Output(
            f"{prefix}_{name}", sigma, FRACTION, relative_sigma=relative_sigma, remainder=remainder
        )
        for name, sigma in sigmas.items()
    ]


def build_temperature_input(temperatures: Range, sigma: float | None = None) -> doe.Input:
    return doe.Input(
        "T", *read_range(temperatures, "temperatures", -ZERO_CELSIUS), "°C", sigma=sigma
    )


def build_pressure_input(
    mixture: Mixture, pressures: Range, sigma: float | None = None
) -> doe.Input:
    low, high = read_range(pressures, "pressures", 0)
    check_pressure(mixture, high * PASCAL_PER_BAR)
    return doe.Input("P", low, high, "bar", sigma=sigma)


def check_pressure(mixture: Mixture, pressure: float, subject: str = "The model") -> None:
    """Refuse a pressure, in Pa, at which the model of the vapour does not hold."""
    vapour = mixture.vapour_model
    if pressure > vapour.highest_pressure:
        reason = " ".join(vapour.notes) or "That is half the lowest critical pressure."
        raise doe.InputError(
            f"{subject} would need {pressure / PASCAL_PER_BAR:.3g} bar, but this mixture's model "
            f"holds only up to {vapour.highest_pressure / PASCAL_PER_BAR:.3g} bar. {reason} Stay below "
            "it, or describe both phases by an equation of state, as an IDAES flowsheet can."
        )


def read_range(given: Range, argument: str, above: float) -> tuple[float, float]:
    """Return the two ends of a range, which are equal for one number. The first must be `above`."""
    with contextlib.suppress(TypeError, ValueError):
        low, high = np.broadcast_to(np.asarray(given, dtype=float), 2).tolist()
        if low > above:
            return low, high
    raise doe.InputError(
        f"`{argument}` must be one number above {above:g}, or the two ends of a range."
    )
