"""The fugacities and the enthalpy of a vapour, and the fugacities of the pure liquids.

Equilibrium is yᵢ φᵢ P = xᵢ γᵢ f°ᵢ. The fugacity coefficient φᵢ has two factors: that of Peng and
Robinson's (1976) equation without binary parameters, and that of the chemical theory of dimers. A
pure liquid's fugacity f°ᵢ is that of its saturated vapour, times the Poynting factor.

Temperatures are in K and pressures in Pa. All arrays are those of `flowsheets.arrays`.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from flowsheets.arrays import Array, differentiate, exp, log, maximum, minimum, stack
from flowsheets.thermo import GAS_CONSTANT, PASCAL_PER_BAR, Component, liquid_enthalpy

_OMEGA_A = 0.4572355289
_OMEGA_B = 0.0777960739
_NEWTON_STEPS = 6  # For the compressibility, and for the dimers of unlike acids.
# Newton's method for the compressibility stays above this value, and takes a slope of at least a third
# of it. That keeps it finite where the solver tries a state that has no vapour.
_LEAST_COMPRESSIBILITY = 0.3
# Above this share of its critical temperature, a pure liquid's fugacity is extrapolated.
_HIGHEST_REDUCED_TEMPERATURE = 0.95
_IDEAL_LIMIT = 5 * PASCAL_PER_BAR  # The highest pressure if a critical point is not known.


class Vapour:
    """The vapour of some components. Unless it `is_real`, it is an ideal gas without dimers.

    Attributes
    ----------
    highest_pressure
        The limit of the method: half the lowest critical pressure.
    notes
        What the user should know about it.
    """

    def __init__(self, components: Sequence[Component], is_real: bool) -> None:
        self._components = components
        self._dimerisations = [item.dimerisation if is_real else None for item in components]
        self._is_cubic = is_real and all(item.critical_point for item in components)
        self.highest_pressure = _IDEAL_LIMIT if is_real else math.inf
        self.notes = []
        if self._is_cubic:
            self._temperatures, self._pressures = stack(
                stack(item.critical_point or ()) for item in components
            ).swapaxes(0, 1)
            # Pitzer's acentric factor, by its definition.
            reduced = self._compute_pure_pressures(0.7 * self._temperatures) / self._pressures
            self._acentric = -1 - np.log10(reduced)
            self.highest_pressure = self._pressures.min() / 2
            # The slopes ∂ln f°/∂(1/T) at the highest reduced temperature, for 0 bar and for 1 bar.
            ends = [
                np.tile(_HIGHEST_REDUCED_TEMPERATURE * self._temperatures * share, 2)
                for share in (1, 1 - 1e-7)
            ]
            last, earlier = (
                self._compute_log_fugacities(t, np.array([0, PASCAL_PER_BAR])) for t in ends
            )
            self._slopes = (last - earlier) / (1 / ends[0] - 1 / ends[1])
        elif is_real:
            lacking = ", ".join(item.name for item in components if not item.critical_point)
            self.notes.append(
                f"The vapour is taken as ideal, for lack of the critical point of {lacking}."
            )

    def compute_log_coefficients(self, y: Array, temperature: Array, pressure: Array) -> Array:
        """Return ln φ of each component."""
        logs = np.zeros(y.shape)
        if self._is_cubic:
            logs = logs + self._compute_peng_robinson(y, temperature, pressure)
        if any(self._dimerisations):
            logs = logs + self._compute_dimers(y, temperature, pressure)
        return logs

    def compute_log_liquid_fugacities(self, temperature: Array, pressure: Array) -> Array:
        """Return ln f° of each pure liquid. From near its critical point on, that is linear in 1/T."""
        temperatures = np.tile(temperature, (len(self._components), 1))
        if not self._is_cubic:
            return self._compute_log_fugacities(temperatures, pressure)
        last = _HIGHEST_REDUCED_TEMPERATURE * self._temperatures
        slopes = self._slopes[:, :1] + np.diff(self._slopes) * pressure / PASCAL_PER_BAR
        beyond = slopes * (1 / maximum(temperatures, last) - 1 / last)
        return self._compute_log_fugacities(minimum(temperatures, last), pressure) + beyond

    def compute_enthalpies(
        self, y: Array, temperature: Array, pressure: Array
    ) -> tuple[Array, Array]:
        """Return the enthalpy of each pure liquid, and that of the vapour y, in J/mol.

        Each differs from that of the ideal gas by −R T² ∂ln f/∂T. A component's enthalpy counts from its
        ideal gas if the heat capacity of that is known, and else from its liquid.
        """

        def compute_departure(logs: Callable[[Array], Array]) -> Array:
            return -GAS_CONSTANT * temperature**2 * differentiate(logs, temperature)

        liquids = compute_departure(lambda t: self.compute_log_liquid_fugacities(t, pressure))
        vapour = compute_departure(
            lambda t: (y * self.compute_log_coefficients(y, t, pressure)).sum(axis=0)
        )
        gases = []
        for item, departure in zip(self._components, liquids, strict=True):
            terms = [
                c * temperature**power / power for power, c in enumerate(item.gas_heat_capacity, 1)
            ]
            gases.append(sum(terms) if terms else liquid_enthalpy(item, temperature) - departure)
        return stack(gases) + liquids, (y * stack(gases)).sum(axis=0) + vapour

    def _compute_log_fugacities(self, temperatures: Array, pressure: Array) -> Array:
        """Return ln f° of each pure liquid, at its own row of `temperatures`."""
        saturation = self._compute_pure_pressures(temperatures)
        logs = log(saturation)
        for i, pure in enumerate(np.eye(len(logs))):
            y = np.outer(pure, np.ones(logs.shape[1]))
            logs[i] += self.compute_log_coefficients(y, temperatures[i], saturation[i])[i]
        if not self._is_cubic:
            return logs
        volumes = self._compute_liquid_volumes(temperatures)
        return logs + volumes * (pressure - saturation) / (GAS_CONSTANT * temperatures)

    def _compute_pure_pressures(self, temperatures: Array) -> Array:
        """Return each component's vapour pressure at its own row of `temperatures`."""
        pairs = zip(self._components, temperatures, strict=True)
        return stack(item.vapour_pressure(own) for item, own in pairs)

    def _compute_liquid_volumes(self, temperatures: Array) -> Array:
        """Return the molar volumes in m³/mol, by Rackett's equation as Yamada and Gunn (1973) give it."""
        exponent = 1 + (1 - temperatures / self._temperatures) ** (2 / 7)
        factor = exp(exponent * np.log(0.29056 - 0.08775 * self._acentric))
        return factor * GAS_CONSTANT * self._temperatures / self._pressures

    def _compute_peng_robinson(self, y: Array, temperature: Array, pressure: Array) -> Array:
        """Return ln φ by the cubic equation, in its usual dimensionless A and B."""
        kappa = np.polyval([-0.26992, 1.54226, 0.37464], self._acentric)
        reduced = temperature / self._temperatures
        # Both are per unit of pressure: the root of each component's A, and its B.
        roots = (1 + kappa * (1 - reduced**0.5)) * (_OMEGA_A / self._pressures) ** 0.5 / reduced
        sizes = _OMEGA_B / self._pressures / reduced
        root = (y * roots).sum(axis=0)
        size = (y * sizes).sum(axis=0)
        b = size * pressure
        z = _solve_compressibility(root**2 * pressure, b)
        attraction = log((z + (1 + 2**0.5) * b) / (z + (1 - 2**0.5) * b)) / (8**0.5 * size)
        shares = sizes / size
        return shares * (z - 1) - log(z - b) - root * (2 * roots - root * shares) * attraction

    def _compute_dimers(self, y: Array, temperature: Array, pressure: Array) -> Array:
        """Return ln φ of an ideal mixture of monomers and dimers. `y` counts a dimer as two monomers.

        Unlike acids pair at random, with Kᵢⱼ = 2 √(Kᵢ Kⱼ). With kᵢ = √(Kᵢ P), all dimers then have
        the mole fraction s², where s = (1 + s²) Σ yᵢ kᵢ / (1 + 2 kᵢ s).
        """
        k = stack(
            exp((own[0] + own[1] / temperature + log(pressure)) / 2) if own else 0.0
            for own in self._dimerisations
        )
        first = (y * k).sum(axis=0)
        second = (y * k**2).sum(axis=0)
        s = 2 * first / (1 + (1 + 8 * second - 4 * first**2) ** 0.5)  # Exact if all K are alike.
        for _ in range(_NEWTON_STEPS if len(set(filter(None, self._dimerisations))) > 1 else 0):
            terms = k / (1 + 2 * k * s)
            total = (y * terms).sum(axis=0)
            slope = 1 - 2 * s * total + 2 * (1 + s**2) * (y * terms**2).sum(axis=0)
            s = s - (s - (1 + s**2) * total) / slope
        return log((1 + s**2) / (1 + 2 * k * s))


def _solve_compressibility(a: Array, b: Array) -> Array:
    """Return the largest root Z of Peng and Robinson's cubic, by Newton's method from the virial one."""
    linear = a - 3 * b**2 - 2 * b
    constant = b * (b**2 + b - a)
    z = maximum(1 + b - a, 2 * _LEAST_COMPRESSIBILITY)
    for _ in range(_NEWTON_STEPS):
        value = ((z + b - 1) * z + linear) * z + constant
        slope = maximum((3 * z + 2 * (b - 1)) * z + linear, _LEAST_COMPRESSIBILITY / 3)
        z = maximum(z - value / slope, _LEAST_COMPRESSIBILITY)
    return z
