"""A mixture's binary parameters in the forms that flowsheet simulators ask for."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import procdoe as doe
from flowsheets.mixtures.first_values import Pair, get_uniquac_size
from flowsheets.mixtures.mixture import MixtureLike, as_mixture
from flowsheets.thermo import GAS_CONSTANT

if TYPE_CHECKING:
    import pandas as pd

_GAS_CONSTANTS = {"J/mol": GAS_CONSTANT, "cal/mol": GAS_CONSTANT / 4.184}
_ENERGY_SIGNS = {"nrtl": 1, "uniquac": -1}  # τ = A/RT, and τ = exp(−A/RT).


def parameter_table(
    mixture: MixtureLike, fit: doe.Fit | None = None, *, unit: str = "K"
) -> pd.DataFrame:
    """Return all binary parameters of a mixture, with a row for each pair, to type into a simulator.

    Parameters
    ----------
    mixture : Mixture, or list of Component or str
        The mixture, or its components.
    fit : Fit, optional
        It gives the estimated parameters. The others keep the mixture's values.
    unit : {"K", "J/mol", "cal/mol"}, default "K"
        With "K", the columns are those of aᵢⱼ + bᵢⱼ/T. Otherwise they are those of the interaction
        energy Aᵢⱼ + Bᵢⱼ T of NRTL or UNIQUAC.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> import flowsheets
    >>> flowsheets.parameter_table(["methanol", "water"], unit="cal/mol").iloc[:, :4]
              i      j  Aij [cal/mol]  Aji [cal/mol]
    0  methanol  water       -189.047        792.802
    """
    import pandas as pd

    whole = as_mixture(mixture)
    binaries = whole.binaries
    if unit != "K" and (unit not in _GAS_CONSTANTS or binaries.activity not in _ENERGY_SIGNS):
        raise doe.InputError(
            "`unit` must be 'K'. For NRTL and UNIQUAC it may be 'J/mol' or 'cal/mol'."
        )
    values = binaries.values | ({} if fit is None else binaries.select_estimates(fit))
    rows = []
    for (i, j), names in binaries.names.items():
        pair = Pair(*(values[name] for name in names))
        if unit == "K":
            titles = ["aij", "aji", "bij [K]", "bji [K]"]
            terms = list(pair[:4])
        else:
            titles = [f"Aij [{unit}]", f"Aji [{unit}]", f"Bij [{unit}/K]", f"Bji [{unit}/K]"]
            factor = _ENERGY_SIGNS[binaries.activity] * _GAS_CONSTANTS[unit]
            terms = [factor * term for term in (*pair[2:4], *pair[:2])]
        row: dict[str, Any] = {"i": whole.components[i].name, "j": whole.components[j].name}
        # Six digits keep all that data can say, although a and b are strongly correlated.
        row |= {title: float(f"{term:.6g}") + 0 for title, term in zip(titles, terms, strict=True)}
        if binaries.activity == "nrtl":
            row["alphaij"] = pair.alpha12
        if binaries.activity == "uniquac":
            for end, item in zip("ij", (i, j), strict=True):
                row[f"r{end}"], row[f"q{end}"] = get_uniquac_size(whole.components[item])
        rows.append(row)
    return pd.DataFrame(rows)
