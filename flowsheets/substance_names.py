"""Finding the one pure substance that a name stands for, in the tables of the `chemicals` package."""

import difflib
import importlib
import re
from types import ModuleType
from typing import Any

import procdoe as doe

# Text that looks like a chemical formula, such as CH3(CH2)2OH or CH2=CH2.
_FORMULA = re.compile(r"(?:(?:[A-Z][a-z]?|\))\d*|[(=-])+")
_ABBREVIATIONS = {
    "ACN": "acetonitrile",
    "DCM": "dichloromethane",
    "DMSO": "dimethyl sulfoxide",
    "IPA": "isopropanol",
    "MEG": "ethylene glycol",
    "THF": "tetrahydrofuran",
}
# A name that is made only of the stems, prefixes and endings of chemical nomenclature. A name such as
# "hydrochloric acid" is left out, since by those same rules it is an aqueous solution.
_SYSTEMATIC = re.compile(
    r"""(?!hydro\w+ic\ acid)(?:
    meth|eth|prop|but|pent|hex|hept|oct|non|dec|un|do|icos|mono|di|bis?|tri|tetra|per|iso|neo|sec|tert
    |cis|trans|ortho|meta|para|normal|alpha|beta|sym|cyclo|chlor|brom|fluor|nitri?l?|sul(?:f|ph)(?:in)?
    |thi|hydr|ox|epox|carb|carbinol|cyan|amin|amid|amyl|allyl|vinyl|benz|phen|tolu|xyl|styr|cres|anis
    |naphthal|phthal|acet|acr|form|valer|capr|fur|pyrid|sil|anilin|mercapt|keton|ether|ester|aldehyd
    |acid|alcohol|glycol|gen|yl|yr|an|en|yn|ol|al|on|id|at|ic|[aeioy]|\b[nmpts]\b|[-\d,'()\ ]
    )+""",
    re.VERBOSE,
)
_LOCANTS = re.compile(r"^(?:(?:cis|trans|[omp]|[\d,]+)-)+")
_LONGEST_ABBREVIATION = 5


def import_extra(module: str) -> ModuleType:
    """Import a module of the `properties` extra, or raise an InputError that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise doe.InputError(
            "Tabulated properties need the `properties` extra. In procdoe's folder, run: pip "
            "install '.[properties]'"
        ) from error


def load_vapour_pressures() -> Any:
    """Return Perry's table 2-8 as a DataFrame, indexed by CAS number."""
    return import_extra("chemicals.vapor_pressure").Psat_data_Perrys2_8


def load_names() -> dict[str, str]:
    """Return the names of the pure substances in that table, in lower case, by CAS number."""
    names = load_vapour_pressures()["Chemical"].str.strip().str.lower()
    return {cas: name for cas, name in names.items() if name != "air"}


def find_cas_number(name: str) -> str:
    """Return the CAS number of a substance in Perry's table, or raise an InputError with suggestions.

    `chemicals` takes CH3CH2OH or "xylene" for one of the isomers. So a formula or a name that fits
    several substances of the table is refused. Its synonyms also hold cuts, blends and trade names,
    so one counts only if it is an abbreviation or a systematic name.
    """
    names = load_names()
    for cas, known in names.items():
        if name.lower() in (cas, known):
            return cas
    # The table's names that add only a prefix, such as o-xylene.
    meanings = [known for known in names.values() if _LOCANTS.sub("", known) == name.lower()]
    found = None if name.isdigit() else _search(_ABBREVIATIONS.get(name.upper(), name))
    is_formula = found and _is_formula_of(name, found.formula)
    if found and is_formula:
        meanings = [
            known
            for cas, known in names.items()
            if getattr(_search(cas), "formula", "") == found.formula
        ]
        if found.CASs not in names:
            found = None  # The user may not have meant the isomer that `chemicals` chose.
    if len(meanings) > 1:
        raise doe.InputError(
            f"{name!r} could be {', '.join(meanings)}. Choose one, or give its CAS number."
        )
    if found and found.CASs in names:
        is_short = len(name) <= _LONGEST_ABBREVIATION
        is_own = name.lower() in (found.iupac_name, found.CASs)
        if is_formula or is_short or is_own or _SYSTEMATIC.fullmatch(name.lower()):
            return found.CASs
        raise doe.InputError(
            f"{name!r} may be a cut, a blend or a solution. If you mean the pure substance, write "
            f"{names[found.CASs]!r}. Otherwise list its components."
        )
    if found:
        message = f"{name!r} is {found.common_name} ({found.CASs}), which is not in Perry's table."
    else:
        message = f"{name!r} is unknown as a pure substance."
    if nearest := difflib.get_close_matches(name.lower(), names.values(), n=5):
        message += f" The nearest names are {', '.join(nearest)}."
    raise doe.InputError(f"{message} For any other, make a flowsheets.Component.")


def _search(identifier: str) -> Any:
    """Return the record that `chemicals` has for a name, a formula or a CAS number, or None."""
    search = import_extra("chemicals.identifiers").search_chemical
    try:
        return search(identifier)
    except (ValueError, KeyError):
        return None


def _is_formula_of(name: str, formula: str) -> bool:
    """Return whether `name` is a way to write `formula`, and not an abbreviation such as DMF."""
    parse = import_extra("chemicals.elements").nested_formula_parser
    try:
        return bool(_FORMULA.fullmatch(name)) and parse(re.sub("[=-]", "", name)) == parse(formula)
    except (ValueError, KeyError, IndexError):
        return False
