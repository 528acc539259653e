"""The fugacities and the enthalpy of a vapour, and the fugacities of the pure liquids.

Equilibrium is yᵢ φᵢ P = xᵢ γᵢ f°ᵢ. The fugacity coefficient φᵢ has two factors: that of Peng and
Robinson's (1976) equation without binary parameters, and that of the chemical theory of dimers. A
pure liquid's fugacity f°ᵢ is that of its saturated vapour, times the Poynting factor.

Temperatures are in K and pressures in Pa. All arrays are those of `flowsheets.arrays`.
"""

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from flowsheets.arrays import Array, apply, differentiate, exp, log, stack
from flowsheets.thermo import GAS_CONSTANT, PASCAL_PER_BAR, Component, liquid_enthalpy

_OMEGA_A = 0.4572355289
_OMEGA_B = 0.0777960739
_NEWTON_STEPS = 6  # For the compressibility, and for the dimers of unlike acids.
# Newton's method for the compressibility stays above this value, and takes a slope of at least a third
# of it. That keeps it finite where the solver tries a state that has no vapour.
_LEAST_COMPRESSIBILITY = 0.3
# A pure liquid's corrections keep the values that they have at this share of its critical temperature.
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
            self._acentric = -1 - np.log10(reduced.astype(float))
            self.highest_pressure = self._pressures.min() / 2
        elif is_real:
            lacking = ", ".join(item.name for item in components if not item.critical_point)
            self.notes.append(
                f"The vapour is taken as ideal, for lack of the critical point of {lacking}."
            )

    def compute_log_coefficients(self, y: Array, temperature: Array, pressure: Array) -> Array:
        """Return ln φ of each component."""
        logs = np.zeros(y.shape, dtype=object)
        if self._is_cubic:
            logs += self._compute_peng_robinson(y, temperature, pressure)
        if any(self._dimerisations):
            logs += self._compute_dimers(y, temperature, pressure)
        return logs

    def compute_log_liquid_fugacities(self, temperature: Array, pressure: Array) -> Array:
        """Return ln f° of each pure liquid."""
        count = len(self._components)
        temperatures = np.tile(temperature, (count, 1))
        logs = log(self._compute_pure_pressures(temperatures))
        if self._is_cubic:
            highest = _HIGHEST_REDUCED_TEMPERATURE * self._temperatures
            temperatures = apply(ca.fmin, temperatures, highest)
        saturation = self._compute_pure_pressures(temperatures)
        for i, pure in enumerate(np.eye(count)):
            y = np.outer(pure, np.ones(len(temperature)))
            logs[i] += self.compute_log_coefficients(y, temperatures[i], saturation[i])[i]
        if self._is_cubic:
            volumes = self._compute_liquid_volumes(temperatures)
            logs += volumes * (pressure - saturation) / (GAS_CONSTANT * temperature)
        return logs

    def compute_liquid_enthalpies(self, temperature: Array) -> Array:
        """Return the enthalpy of each pure liquid in J/mol, which is 0 at 25 °C."""
        return stack(liquid_enthalpy(item, temperature) for item in self._components)

    def compute_enthalpy(self, y: Array, temperature: Array, pressure: Array) -> Array:
        """Return the vapour's enthalpy in J/mol, from the fugacities by the Gibbs–Helmholtz equation."""

        def compute_log_ratio(t: Array) -> Array:
            liquids = self.compute_log_liquid_fugacities(t, pressure)
            return (y * (liquids - self.compute_log_coefficients(y, t, pressure))).sum(axis=0)

        latent = GAS_CONSTANT * temperature**2 * differentiate(compute_log_ratio, temperature)
        return (y * self.compute_liquid_enthalpies(temperature)).sum(axis=0) + latent

    def _compute_pure_pressures(self, temperatures: Array) -> Array:
        """Return each component's vapour pressure at its own row of `temperatures`."""
        pairs = zip(self._components, temperatures, strict=True)
        return stack(apply(item.vapour_pressure, own) for item, own in pairs)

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
    z = apply(ca.fmax, 1 + b - a, 2 * _LEAST_COMPRESSIBILITY)
    for _ in range(_NEWTON_STEPS):
        value = ((z + b - 1) * z + linear) * z + constant
        slope = apply(ca.fmax, (3 * z + 2 * (b - 1)) * z + linear, _LEAST_COMPRESSIBILITY / 3)
        z = apply(ca.fmax, z - value / slope, _LEAST_COMPRESSIBILITY)
    return z
