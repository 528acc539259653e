"""First values of a pair's binary parameters, from ChemSep's tables and from modified UNIFAC.

Both come from the `thermo` package. The values of one pair are a `Pair`.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

import procdoe as doe
from flowsheets.activity import compute_log_nrtl, compute_log_uniquac, compute_log_wilson
from flowsheets.arrays import Array, exp
from flowsheets.boiling import estimate_bubble_point
from flowsheets.mixtures.stability import LogGammas
from flowsheets.substance_names import import_extra
from flowsheets.substances import read_unifac_groups, read_uniquac_sizes
from flowsheets.thermo import ATMOSPHERE, PASCAL_PER_BAR, Component

Ends = tuple[Component, Component]
TABLES = {"nrtl": "ChemSep NRTL", "wilson": "ChemSep Wilson", "uniquac": "ChemSep UNIQUAC"}
DEFAULT_ALPHA = 0.3
# The first values, in K, of an estimated bᵢⱼ and bⱼᵢ about which nothing is known. With both at 0,
# the two would have the same effect, and nothing could be planned.
_PLACEHOLDERS = np.array([100.0, 200.0])
_PULL = 1e-5  # Per K. A fit to UNIFAC is drawn this weakly to those, for the same reason.
_UNIFAC_TEMPERATURES = (290, 400)  # K
_FRACTIONS = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])  # At which the models are compared.
_COMPOSITIONS = np.array([_FRACTIONS, 1 - _FRACTIONS])
# A table's pair is grossly wrong if its gE/RT is further from UNIFAC's. Of the entries that UNIFAC
# covers, 95 % are within 0.16, and 1 % are beyond this.
_GROSS_ERROR = 0.5


class Pair(NamedTuple):
    a12: float = 0.0
    a21: float = 0.0
    b12: float = 0.0
    b21: float = 0.0
    alpha12: float = DEFAULT_ALPHA


def prepare_log_gammas(
    components: Sequence[Component], activity: str, terms: Array, alphas: Array
) -> LogGammas:
    """Return the function from x to ln γ. `terms` is the matrix aᵢⱼ + bᵢⱼ/T."""
    if activity == "nrtl":
        return functools.partial(compute_log_nrtl, terms, exp(-alphas * terms))
    if activity == "wilson":
        return functools.partial(compute_log_wilson, exp(terms))
    r, q = zip(*map(get_uniquac_size, components), strict=True)
    return functools.partial(compute_log_uniquac, exp(terms), r, q)


def make_placeholder(activity: str) -> Pair:
    """Return arbitrary values with which the liquid deviates a little upward from Raoult's law."""
    return Pair(0, 0, *(_PLACEHOLDERS if activity == "nrtl" else -_PLACEHOLDERS).tolist())


def look_up_pair(components: Ends, activity: str) -> Pair | None:
    """Return the table's values for two components, or None if it has none."""
    table = import_extra("thermo.interaction_parameters").IPDB.tables[TABLES[activity]]
    entries = [table.get(f"{i.cas} {j.cas}") for i, j in itertools.permutations(components)]
    if not all(entries):
        return None
    values = [entry.get(f"{kind}ij", 0) for kind in "ab" for entry in entries]
    return Pair._make(map(float, [*values, entries[0].get("alphaij", DEFAULT_ALPHA)]))


def is_grossly_wrong(components: Ends, activity: str, pair: Pair) -> bool:
    """Return whether the excess Gibbs energy of `pair` is far from UNIFAC's, if that has one."""
    if (expected := compute_unifac(components)) is None:
        return False
    errors = compute_curves(components, activity, pair) - expected
    return bool(np.abs((_COMPOSITIONS * errors).sum(axis=0)).max() > _GROSS_ERROR)


def fit_pair(components: Ends, activity: str, alpha: float, expected: Array) -> Pair:
    """Return the b₁₂ and b₂₁ whose `compute_curves` fit the `expected` ones best."""
    start = np.array(make_placeholder(activity)[2:4])
    if (
        components[0].cas > components[1].cas
    ):  # So that the order of the components does not matter.
        start = start[::-1]

    def compute_residuals(b: Array) -> Array:
        errors = compute_curves(components, activity, Pair(0, 0, b[0], b[1], alpha)) - expected
        return np.append(errors, _PULL * (b - start))

    fitted = least_squares(compute_residuals, start, x_scale=_PLACEHOLDERS[0]).x.round(1)
    return Pair(0, 0, float(fitted[0]), float(fitted[1]), alpha)


def compute_curves(components: Ends, activity: str, pair: Pair) -> Array:
    """Return ln γ of both components at `_COMPOSITIONS`, and at the pair's own temperature."""
    temperature = _choose_temperature(components)
    terms = np.array(
        [[0, pair.a12 + pair.b12 / temperature], [pair.a21 + pair.b21 / temperature, 0]]
    )
    log_gammas = prepare_log_gammas(components, activity, terms[:, :, None], np.array(pair.alpha12))
    return log_gammas(_COMPOSITIONS)


def compute_unifac(components: Ends) -> Array | None:
    """Return those curves by modified UNIFAC (Dortmund), or None if it lacks a group or a parameter."""
    unifac = import_extra("thermo.unifac")
    groups = [read_unifac_groups(item.cas) for item in components]
    main_groups = {unifac.DOUFSG[group].main_group_id for own in groups for group in own}
    known = unifac.DOUFIP2016
    is_covered = all(j in known.get(i, ()) for i, j in itertools.permutations(main_groups, 2))
    if not (all(groups) and is_covered):
        return None
    temperature = _choose_temperature(components)
    model = unifac.UNIFAC.from_subgroups(
        temperature, [0.5, 0.5], groups, unifac.DOUFSG, known, version=1
    )
    return np.log([model.to_T_xs(temperature, x).gammas() for x in _COMPOSITIONS.T.tolist()]).T


@functools.lru_cache(256)
def _choose_temperature(components: Ends) -> float:
    """Return the pair's lower boiling point in K, but within `_UNIFAC_TEMPERATURES`."""
    pressure = ATMOSPHERE * PASCAL_PER_BAR
    boiling = min(float(estimate_bubble_point([item], [1], pressure)) for item in components)
    return float(np.clip(boiling, *_UNIFAC_TEMPERATURES))


def get_uniquac_size(item: Component) -> tuple[float, float]:
    """Return r and q: the component's own, or else those in the table."""
    size = item.uniquac_size or (item.cas and read_uniquac_sizes().get(item.cas))
    if not size:
        raise doe.InputError(
            f"UNIQUAC needs r and q of {item.name}. Give them: dataclasses.replace(component, "
            "uniquac_size=(r, q))."
        )
    return size
