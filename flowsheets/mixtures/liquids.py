"""The equations of liquids that may each split into two phases.

A liquid with the overall composition x has the unknowns ln Kᵢ and β. Its first phase has the
composition x′ᵢ = xᵢ / (1 + β (Kᵢ − 1)), and its second, with the share β ≤ ½, has x″ᵢ = Kᵢ x′ᵢ. One
phase is the solution ln K = 0 and β = 0, where every liquid starts. Two phases satisfy
x′ᵢ γ′ᵢ = x″ᵢ γ″ᵢ and Σ x′ᵢ = Σ x″ᵢ. After each solve, a stability test decides which of these holds.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

import procdoe as doe
from flowsheets.arrays import Array, apply, differentiate, exp, stack
from flowsheets.mixtures.mixture import Mixture
from flowsheets.mixtures.stability import (
    UNSTABLE,
    LogGammas,
    estimate_split,
    find_incipient_liquids,
)
from flowsheets.thermo import GAS_CONSTANT

Values = Mapping[str, Any]  # Unknowns, inputs or parameters, by name.
SHARE = "second_liquid"  # The name of β.
_DISTINCT = 1e-6  # There are two phases if Σ (ln K)² is larger.
_SHARE_ROUNDING = 1e-7


class Split(NamedTuple):
    """The two phases of each liquid. They are the same where it has only one."""

    first: Array
    second: Array
    log_ratios: Array
    share: Array


class Liquids:
    """The liquids of one model. The names of each one's unknowns end with its entry of `places`."""

    def __init__(self, mixture: Mixture, places: Sequence[str] = ("",)) -> None:
        self.mixture = mixture
        self._places = places
        self.names = np.vstack([self.name_components("lnK"), self.name_places(SHARE)])

    def name_places(self, name: str) -> Array:
        """Return the names of a quantity that each liquid has once."""
        return np.array([name + place for place in self._places])

    def name_components(self, prefix: str) -> Array:
        """Return the names (components, places) of a quantity such as a mole fraction."""
        return np.array([self.name_places(name) for name in self.mixture.name_components(prefix)])

    def build_unknowns(self) -> list[doe.Unknown]:
        return [doe.Unknown(str(name), 0) for name in self.names.flat]

    def get_split(self, s: Values, x: Array) -> Split:
        """Return the phases of the liquids x, from the unknowns `s`."""
        log_ratios = gather(s, self.names[:-1])
        share = gather(s, self.names[-1])
        ratios = exp(log_ratios)
        first = x / (1 + share * (ratios - 1))
        return Split(first, ratios * first, log_ratios, share)

    def compute_residuals(self, split: Split, temperature: Array, p: Values) -> Array:
        """Return the residuals of the equations for ln K and β, in the order of `names`."""
        log_gammas = self.mixture.binaries.prepare(temperature, p)
        differences = log_gammas(split.first) - log_gammas(split.second)
        summation = (split.second - split.first).sum(axis=0)
        two_phases = np.vstack([split.log_ratios - differences, summation])
        one_phase = np.vstack([split.log_ratios, split.share])
        is_split = apply(ca.gt, (split.log_ratios**2).sum(axis=0), _DISTINCT)
        return apply(ca.if_else, is_split, two_phases, one_phase)

    def compute_excess_enthalpy(self, split: Split, temperature: Array, p: Values) -> Array:
        """Return hE = −R T² ∂(gE/RT)/∂T in J/mol, for both phases together."""

        def compute_gibbs_energy(t: Array) -> Array:
            log_gammas = self.mixture.binaries.prepare(t, p)
            first = (1 - split.share) * split.first * log_gammas(split.first)
            return (first + split.share * split.second * log_gammas(split.second)).sum(axis=0)

        return -GAS_CONSTANT * temperature**2 * differentiate(compute_gibbs_energy, temperature)

    def test_phases(
        self, s: Values, x: Array, temperature: Array, p: Values
    ) -> tuple[list[dict[str, Any]], Array]:
        """Return a start for the points with a wrong set of phases, and a liquid that is more stable.

        A phase with a negative share is dropped, and an unstable liquid gets the phase that the
        stability test has found. The start comes in a list, which is empty if all points are right.
        The more stable liquid is NaN where there is none. The arrays' last axis runs over the places,
        and within each over the points.
        """
        if not self.mixture.binaries.can_split:
            return [], np.nan * x
        split = self.get_split(s, x)
        places = len(self._places)
        p = {name: np.tile(values, places) for name, values in p.items()}

        def prepare(rows: Array) -> LogGammas:
            own = {name: values[None, rows] for name, values in p.items()}
            return self.mixture.binaries.prepare(temperature[None, rows], own)

        trials, distances = find_incipient_liquids(prepare, split.first)
        columns = np.arange(x.shape[1])
        incipient = trials[:, distances.argmin(axis=0), columns]
        is_empty = np.abs(split.share - 0.5) > 0.5 + _SHARE_ROUNDING
        is_unstable = (distances.min(axis=0) < UNSTABLE) & ~is_empty
        is_wrong = is_empty | is_unstable | (split.share > 0.5 + _SHARE_ROUNDING)
        remaining = np.where(split.share < 0, split.first, split.second)
        better = np.select([is_empty, is_unstable], [remaining, incipient], np.nan)
        if not is_wrong.any():
            return [], better
        log_ratios = np.where(is_empty, 0, split.log_ratios)
        share = np.where(is_empty, 0, split.share)
        if len(rows := np.flatnonzero(is_unstable)):
            # Its partner lies farthest on the other side of x: a present phase, or another new one.
            new = np.where(distances < UNSTABLE, trials, split.first[:, None])
            others = np.concatenate([new, split.first[:, None], split.second[:, None]], axis=1)
            sides = ((others - x[:, None]) * (incipient - x)[:, None]).sum(axis=0)
            partner = others[:, sides.argmin(axis=0), columns]
            log_ratios[:, rows], share[rows] = estimate_split(
                prepare(rows), x[:, rows], partner[:, rows], incipient[:, rows]
            )
        start = np.vstack(
            [np.where(share > 0.5, -log_ratios, log_ratios), np.minimum(share, 1 - share)]
        )
        start[:, np.tile(~is_wrong.reshape(places, -1).any(axis=0), places)] = np.nan
        return [scatter(self.names, start)], better


def gather(values: Values, names: Array) -> Array:
    """Return the values that have the `names`. Those of several points join on the last axis."""
    return stack(values[name] for name in names.flat).reshape(*names.shape[:-1], -1)


def scatter(names: Array, values: Array) -> dict[str, Any]:
    """Return `values` by their `names`, which undoes `gather`."""
    rows = values.reshape(names.size, -1)
    return dict(
        zip(map(str, names.flat), rows[:, 0] if rows.dtype == object else rows, strict=True)
    )
