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

TABLES = {"nrtl": "ChemSep NRTL", "wilson": "ChemSep Wilson", "uniquac": "ChemSep UNIQUAC"}
DEFAULT_ALPHA = 0.3
# The first values, in K, of an estimated bᵢⱼ and bⱼᵢ about which nothing is known. With both at 0,
# the two would have the same effect, and nothing could be planned.
_PLACEHOLDERS = np.array([100.0, 200.0])
_PULL = 1e-5  # Per K. A fit to UNIFAC is drawn this weakly to those, for the same reason.
_UNIFAC_TEMPERATURES = (290, 400)  # K. It is used at the pair's lower boiling point, within these.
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


def look_up_pair(components: tuple[Component, Component], activity: str) -> Pair | None:
    """Return the table's values for two components, or None if it has none."""
    table = import_extra("thermo.interaction_parameters").IPDB.tables[TABLES[activity]]
    entries = [table.get(f"{i.cas} {j.cas}") for i, j in itertools.permutations(components)]
    if not all(entries):
        return None
    values = [entry.get(f"{kind}ij", 0) for kind in "ab" for entry in entries]
    return Pair._make(map(float, [*values, entries[0].get("alphaij", DEFAULT_ALPHA)]))


def is_grossly_wrong(components: tuple[Component, Component], activity: str, pair: Pair) -> bool:
    """Return whether the excess Gibbs energy of `pair` is far from UNIFAC's, if that has one."""
    errors = _compare_with_unifac(components, activity, pair)
    return errors is not None and np.abs((_COMPOSITIONS * errors).sum(axis=0)).max() > _GROSS_ERROR


def estimate_pair(
    components: tuple[Component, Component], activity: str, alpha: float
) -> Pair | None:
    """Return the b₁₂ and b₂₁ that fit UNIFAC's ln γ best, or None if it lacks a group or a parameter."""
    if (
        components[0].cas > components[1].cas
    ):  # So that the order of the components does not matter.
        turned = estimate_pair((components[1], components[0]), activity, alpha)
        return turned and turned._replace(b12=turned.b21, b21=turned.b12)
    if _compute_unifac(components) is None:
        return None
    start = np.array(make_placeholder(activity)[2:4])

    def compute_residuals(b: Array) -> Array:
        errors = _compare_with_unifac(components, activity, Pair(0, 0, b[0], b[1], alpha))
        return np.append(np.asarray(errors), _PULL * (b - start))

    fitted = least_squares(compute_residuals, start, x_scale=_PLACEHOLDERS[0]).x.round(1)
    return Pair(0, 0, float(fitted[0]), float(fitted[1]), alpha)


def _compare_with_unifac(
    components: tuple[Component, Component], activity: str, pair: Pair
) -> Array | None:
    """Return ln γ of `pair` less that of UNIFAC at `_COMPOSITIONS`, or None if that has none."""
    if (unifac := _compute_unifac(components)) is None:
        return None
    temperature, expected = unifac
    terms = np.array(
        [[0, pair.a12 + pair.b12 / temperature], [pair.a21 + pair.b21 / temperature, 0]]
    )
    log_gammas = prepare_log_gammas(components, activity, terms[:, :, None], np.array(pair.alpha12))
    return log_gammas(_COMPOSITIONS) - expected


@functools.lru_cache(256)
def _compute_unifac(components: tuple[Component, Component]) -> tuple[float, Array] | None:
    """Return a temperature in K, and there the ln γ of modified UNIFAC (Dortmund) at `_COMPOSITIONS`."""
    unifac = import_extra("thermo.unifac")
    groups = [read_unifac_groups(item.cas) for item in components]
    main_groups = {unifac.DOUFSG[group].main_group_id for own in groups for group in own}
    known = unifac.DOUFIP2016
    if not all(groups) or any(
        j not in known.get(i, ()) for i, j in itertools.permutations(main_groups, 2)
    ):
        return None
    boiling = min(
        float(estimate_bubble_point([item], [1], ATMOSPHERE * PASCAL_PER_BAR))
        for item in components
    )
    temperature = float(np.clip(boiling, *_UNIFAC_TEMPERATURES))
    model = unifac.UNIFAC.from_subgroups(
        temperature, [0.5, 0.5], groups, unifac.DOUFSG, known, version=1
    )
    gammas = [model.to_T_xs(temperature, x).gammas() for x in _COMPOSITIONS.T.tolist()]
    return temperature, np.log(gammas).T


def get_uniquac_size(item: Component) -> tuple[float, float]:
    """Return r and q: the component's own, or else those in the table."""
    size = item.uniquac_size or (item.cas and read_uniquac_sizes().get(item.cas))
    if not size:
        raise doe.InputError(
            f"UNIQUAC needs r and q of {item.name}. Give them: dataclasses.replace(component, "
            "uniquac_size=(r, q))."
        )
    return size
