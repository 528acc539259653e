"""Looking up substances by name in the tables of the `chemicals` package, an optional dependency."""

import functools
import itertools
import math
import re
from collections.abc import Sequence
from importlib import resources
from xml.etree import ElementTree

import numpy as np

import procdoe as doe
from flowsheets.substance_names import (
    find_cas_number,
    import_extra,
    load_names,
    load_vapour_pressures,
)
from flowsheets.thermo import GAS_CONSTANT, REFERENCE_TEMPERATURE, Component, VapourPressure

_MAX_NAME_LENGTH = 200  # Characters.
_MAX_COMPONENTS = 12  # In one mixture.
# By UNIFAC's subgroups HCOOH and COOH: A and B in log₁₀(K·mmHg) = A + B/T for the dimers of formic acid
# (Coolidge 1928) and of acetic acid (Marek 1955). The latter's serve for the higher acids too.
_DIMERISATIONS = {43: (-10.743, 3083), 42: (-10.4205, 3166)}
_HOTTEST_GAS = 600  # K. A gas's heat capacity is fitted at least up to this.
_PASCAL_PER_MMHG = 133.322


def component(name: str) -> Component:
    """Look up a substance by its name or CAS number.

    This needs the `properties` extra. The vapour pressure and the critical point are from Perry's
    handbook (table 2-8), the liquid's heat capacity from its table 2-153, and UNIQUAC's r and q from
    ChemSep. A carboxylic acid gets a dimerisation constant.

    Parameters
    ----------
    name : str
        A name, a systematic synonym, a common abbreviation, a formula or a CAS number.

    Returns
    -------
    Component
        It keeps the given name. For a CAS number, it gets the name that the table has.

    Raises
    ------
    InputError
        If the substance is not in Perry's table, if the name fits several, as "xylene" does, or if
        it may stand for a cut or a blend.

    Examples
    --------
    >>> import flowsheets
    >>> ethanol = flowsheets.component("ethanol")
    >>> ethanol.cas
    '64-17-5'
    >>> round(ethanol.vapour_pressure(351.4) / 1e5, 2)
    1.01
    """
    if isinstance(name, str):
        name = name.strip()
    if not isinstance(name, str) or not 0 < len(name) <= _MAX_NAME_LENGTH:
        raise doe.InputError(
            f"A substance needs a name or a CAS number, like 'ethanol', not {name!r:.60}."
        )
    cas = find_cas_number(name)
    row = load_vapour_pressures().loc[cas]
    a, b, c, d, e, low, high = map(float, row[["C1", "C2", "C3", "C4", "C5", "Tmin", "Tmax"]])
    table_name = load_names()[cas]
    curve = VapourPressure(a, b, c, d, e, (low, high))
    return Component(
        table_name if name == cas else name,
        curve,
        _look_up_heat_capacity(cas),
        cas,
        read_uniquac_sizes().get(cas),
        "" if name.lower() in (cas, table_name) else table_name,
        critical_point=(high, curve(high)),  # Perry's curves end there.
        dimerisation=_look_up_dimerisation(cas),
        gas_heat_capacity=_fit_gas_heat_capacity(cas, high),
    )


def resolve_components(given: Sequence[Component | str]) -> list[Component]:
    """Return the components of a mixture, with names looked up. No two may be the same."""
    if not isinstance(given, list | tuple) or not 2 <= len(given) <= _MAX_COMPONENTS:
        raise doe.InputError(
            f"A mixture needs a list of 2 to {_MAX_COMPONENTS} components, or of their names."
        )
    parts = [item if isinstance(item, Component) else component(item) for item in given]
    for first, second in itertools.combinations(parts, 2):
        if first.name == second.name or first.cas == second.cas != "":
            raise doe.InputError(
                f"{first.name!r} and {second.name!r} are the same component. List it once."
            )
    return parts


@functools.cache
def read_unifac_groups(cas: str) -> dict[int, int]:
    """Return the count of each subgroup of modified UNIFAC in a molecule, or nothing if unknown."""
    assign = import_extra("thermo.unifac").UNIFAC_group_assignment_DDBST
    return assign(cas, "MODIFIED_UNIFAC") or {}


@functools.cache
def read_uniquac_sizes() -> dict[str, tuple[float, float]]:
    """Return UNIQUAC's r and q by CAS number. They are ChemSep's, as the binary parameters are."""
    folder = resources.files(import_extra("chemicals")) / "Misc"
    sizes = {}
    for file in (file for file in folder.iterdir() if re.fullmatch(r"ChemSep.*\.xml", file.name)):
        for compound in ElementTree.fromstring(file.read_bytes()):
            values = {item.tag: item.get("value", "") for item in compound}
            if all(values.get(tag) for tag in ("CAS", "UniquacR", "UniquacQ")):
                sizes[values["CAS"]] = float(values["UniquacR"]), float(values["UniquacQ"])
    return sizes


def _look_up_dimerisation(cas: str) -> tuple[float, float] | None:
    """Return a carboxylic acid's `Component.dimerisation`, and None for any other substance."""
    for group, (a, b) in _DIMERISATIONS.items():
        if group in read_unifac_groups(cas):
            return a * math.log(10) - math.log(_PASCAL_PER_MMHG), b * math.log(10)
    return None


def _fit_gas_heat_capacity(cas: str, critical: float) -> tuple[float, ...]:
    """Return a cubic in T for the ideal gas's heat capacity in TRC's table, or nothing if it has none."""
    tables = import_extra("chemicals.heat_capacity")
    if cas not in tables.TRC_gas_data.index:
        return ()
    coefficients = tables.TRC_gas_data.loc[cas, "a0":"a7"].tolist()
    temperatures = np.linspace(0.4 * critical, max(critical, _HOTTEST_GAS))
    capacities = [tables.TRCCp(temperature, *coefficients) for temperature in temperatures]
    return tuple(np.polynomial.polynomial.polyfit(temperatures, capacities, 3).tolist())


def _look_up_heat_capacity(cas: str) -> float:
    """Return the liquid's heat capacity in J/(mol K), at 25 °C or as near as Perry's table 2-153 goes.

    Without an entry it is 10 R. Only duties need it.
    """
    tables = import_extra("chemicals.heat_capacity")
    dippr = import_extra("chemicals.dippr")
    critical = float(load_vapour_pressures().loc[cas, "Tmax"])
    # The table has two parts, for DIPPR's equations 100 and 114. The latter also takes `critical`.
    for table, equation, leading, columns in (
        (tables.Cp_data_Perry_Table_153_100, dippr.EQ100, [], "ABCDE"),
        (tables.Cp_data_Perry_Table_153_114, dippr.EQ114, [critical], "ABCD"),
    ):
        if cas in table.index:
            row = table.loc[[cas]].iloc[-1]
            # The heat capacity grows without limit towards the critical point, so stay below that.
            temperature = max(min(REFERENCE_TEMPERATURE, row["Tmax"], 0.8 * critical), row["Tmin"])
            per_kmol = equation(temperature, *leading, *(row[key] for key in columns))
            if math.isfinite(per_kmol):
                return float(per_kmol / 1000)
    return 10 * GAS_CONSTANT
