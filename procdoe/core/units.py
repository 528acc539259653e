"""Converting between units as engineers spell them, through pint.

pint knows many units under names that mean something else in a plant: its barrel is not the oil
industry's, and its ton is the short one. So only the units that are listed here are converted.
"""

import functools
import itertools
import re
import unicodedata
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from procdoe.core.errors import InputError

# By pint's names. The metric units take any prefix. The others take none but "kilo", since an M
# before them often means a thousand.
_METRIC = (
    "meter gram second mole liter pascal bar torr joule calorie electron_volt watt watt_hour newton "
    "dyne erg kelvin ampere ampere_hour volt ohm siemens coulomb farad tesla hertz molar poise stokes "
    "katal enzyme_unit dalton radian becquerel gray lux meter_H2O meter_Hg force_gram count"
)
_OTHERS = (
    "minute hour day week month year degree_Celsius degree_Fahrenheit degree_Rankine "
    "delta_degree_Celsius delta_degree_Fahrenheit standard_atmosphere technical_atmosphere "
    "pound_force_per_square_inch kip_per_square_inch millimeter_Hg centimeter_Hg inch_Hg "
    "centimeter_H2O inch_H2O_39F inch foot yard mile angstrom micron cubic_centimeter gallon "
    "oil_barrel pound metric_ton force_pound force_kilogram british_thermal_unit percent permille "
    "ppm degree turn revolutions_per_minute revolutions_per_second"
)
# Words, in lower case, that pint knows by another name, or only in another case.
_WORDS = {
    **dict.fromkeys(("°c", "oc", "degc", "celsius", "degreec", "degreesc"), "degC"),
    **dict.fromkeys(("°f", "degf", "fahrenheit"), "degF"),
    **{name.lower(): name for name in ("Pa", "hPa", "kPa", "mmHg", "torr", "rpm", "ppm")},
    "°k": "K",
    "bara": "bar",
    "psia": "psi",
    "bbl": "oil_barrel",
    "hrs": "h",
    "pct": "%",
}
# The same for whole units.
_WHOLE = {
    **dict.fromkeys(("-", "–", "fraction"), "1"),
    **dict.fromkeys(("mpa", "Mpa", "MPA"), "MPa"),
    **dict.fromkeys("Cc", "degC"),
    "F": "degF",
    "k": "K",
    **dict.fromkeys(("bar(a)", "bar (a)", "bar abs"), "bar"),
    "mm Hg": "mmHg",
    "mPas": "mPa s",
    "Pas": "Pa s",
}
# What a fraction is a fraction of, as a dimension, and the words that say so.
_BASES = {
    "[mass]": "wt|weight|mass|w/w|m/m|gew|w",
    "[substance]": "mole?",
    "[length] ** 3": "vol|volume|v/v|v",
}
_NORMAL = re.compile(r"N(?i:m ?[\^*]*3|m?l)\b")  # Normal litres are an amount, not a volume.
_DIFFERENCE = re.compile(r"(?i)^(delta[_ ]?|[Δ∆] ?)")
GAUGE = re.compile(r"(?i)(m?bar|psi|[km]?pa|at)[ (]*[gü]\)?")
# Exponents that would keep pint busy, and cubes whose prefix may mean "normal" or count thousands.
_UNSAFE = re.compile(
    r"\*\*(?!-?\d\)|\(?-?\d(\.\d+)?\)?(?!\d|\)* ?\*\*))|\) ?\*\*.*\) ?\*\*|\b[nkM]m\*\*3|.{90}"
)


@dataclass(frozen=True)
class Conversion:
    """The linear map from one unit to another."""

    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, value: float) -> float:
        """Convert a value, rounded so that 56.85 °C is 330 K to the last bit."""
        if self.offset:
            return round(self.factor * value + self.offset, 10)
        return value if self.factor == 1 else float(f"{self.factor * value:.13g}")


def clean(text: str) -> str:
    """Return text without stray spaces, invisible marks, or the apostrophe before a formula."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°"))
    text = re.sub("[\ufeff\u200b-\u200f]", "", text)
    return re.sub(r"^'(?=[=+\-@])", "", " ".join(text.split()))


def is_percent(unit: str) -> bool:
    return bool(re.search("%|percent|pct", unit) and find_conversion(unit, "%"))


def is_unit(text: str) -> bool:
    """Return whether a text that stands alone is surely a unit, which a single letter is not."""
    return len(text) > 1 and bool(GAUGE.fullmatch(text) or _list_meanings(text))


@functools.lru_cache(1024)
def find_conversion(stated: str, expected: str) -> Conversion | None:
    """Return the conversion of numbers in the `stated` unit to the `expected` one.

    It is None if there is none, as from °C to bar, or from a mass fraction to a mole fraction.
    If either unit starts with Δ or "delta", the numbers are differences, so that 1 °C is 1 K.
    """
    units = [clean(stated), clean(expected)]
    if units[0] == units[1]:
        return Conversion()
    if any(map(_DIFFERENCE.match, units)):
        plain = find_conversion(*(_DIFFERENCE.sub("", unit) for unit in units))
        return plain and Conversion(plain.factor)
    if any(normal := list(map(_NORMAL.match, units))):
        return find_conversion(*(unit[1:] for unit in units)) if all(normal) else None
    for source, target in itertools.product(*map(_list_meanings, units)):
        if conversion := _convert(source, target):
            return conversion
    # A unit that pint lacks still equals itself. Milli and mega differ by their case alone.
    first, second = (re.sub("[ ^*·]", "", unit) for unit in units)
    has_no_case = first.isupper() or first.islower()
    has_same_prefixes = re.findall("[mM]", first) == re.findall("[mM]", second)
    if first.casefold() == second.casefold() and (has_no_case or has_same_prefixes):
        return Conversion()
    return None


def parse_unit(text: str) -> Any:
    """Read a unit as procdoe reads those in tables, for a model that converts its own variables.

    Parameters
    ----------
    text : str
        The unit, in a spelling such as "m3/h", "g L-1" or "J/mol K".

    Returns
    -------
    pint.Quantity
        One of that unit. An InputError is raised if the text is not understood.

    Examples
    --------
    >>> import procdoe as doe
    >>> round(doe.parse_unit("m3/h").m_as("l/min"), 2)
    16.67
    """
    # The letters count as they are written if they can, so that 1/M is not taken for 1/m.
    for meaning in reversed(_list_meanings(clean(text))):
        if _is_listed(meaning.unit):
            return _get_registry().Quantity(1.0, meaning.unit)
    raise InputError(f"The unit {text!r} is not understood. Write it like 'l/(mol min)'.")


class _Unit(NamedTuple):
    unit: Any  # pint's
    basis: str  # What a fraction is a fraction of, if it says so.


def _convert(source: _Unit, target: _Unit) -> Conversion | None:
    registry = _get_registry()
    if source.basis and target.basis and source.basis != target.basis:
        return None
    # Unlike dimensions, root units keep the radian, so that 1 Hz is not taken for 1 rad/s.
    if registry.get_root_units(source.unit)[1] != registry.get_root_units(target.unit)[1]:
        return None
    if not _is_listed(source.unit / target.unit):
        return None
    zero, million = registry.convert(np.array([0, 1e6]), source.unit, target.unit)
    return Conversion(float(f"{(million - zero) / 1e6:.14g}"), float(f"{zero:.14g}"))


def _is_listed(unit: Any) -> bool:
    """Return whether a pint unit is made only of the units that are listed above."""
    registry = _get_registry()
    parts = [
        registry.parse_unit_name(name)[0] for name, _ in registry.Quantity(1, unit).unit_items()
    ]
    return all(
        stem in _METRIC.split() or (stem in _OTHERS.split() and prefix in ("", "kilo"))
        for prefix, stem, _ in parts
    )


@functools.lru_cache(1024)
def _list_meanings(text: str) -> list[_Unit]:
    """Return the units that a text may stand for, the likeliest first."""
    spellings = [_WHOLE.get(text, text)]
    if text not in _WHOLE and len(text) > 1 and text.isupper():
        spellings.insert(0, text.lower())
    elif len(text) > 2 and text.isalpha() and text.istitle():
        spellings.append(text.lower())
    if text.lower() in ("rpm", "rev/min", "r/min"):  # Against 1/s or Hz, revolutions are counted.
        spellings = ["rpm", "1/min"]
    return list(filter(None, map(_parse, spellings)))


def _parse(text: str) -> _Unit | None:
    registry = _get_registry()
    word = re.sub(r"[ %.()-]|fraction", "", text.casefold())
    for basis, words in _BASES.items():
        if re.fullmatch(words, word) and re.search("%|fraction|[wv]/", text):
            return _Unit(registry.Unit("percent" if "%" in text else ""), basis)
    formula = _write_formula(text)
    if _UNSAFE.search(formula):
        return None
    try:
        unit = registry.Unit(formula)
        registry.get_root_units(unit)
        top = (
            registry.Unit(formula.split("/")[0]) if unit.dimensionless and "/" in formula else None
        )
    except Exception:  # pint's parser lets many kinds through, down to the tokenizer's.
        return None
    return _Unit(unit, "" if top is None else str(top.dimensionality))


def _write_formula(text: str) -> str:
    """Rewrite spellings such as m3/h, g L-1 and J/mol K for pint."""
    text = re.sub(r"(?i)(°|\bdeg(?:rees?)?) (?=[CFK]\b)", r"\1", text)
    text = re.sub(r"°?(?!pA)[A-Za-z]+", lambda word: _WORDS.get(word[0].lower(), word[0]), text)
    text = text.replace("−", "-").replace("^", "**").replace("·", " ")
    text = re.sub(r"(?<=[A-Za-z)])(-?\d)(?![\dA-Za-z])", r"**\1", text)
    top, *bottoms = (part.strip() for part in text.split("/"))
    bottoms = [f"({part})" if " " in part and "(" not in part else part for part in bottoms]
    return "/".join([top or "1", *bottoms])


@functools.cache
def _get_registry() -> Any:
    import pint

    return pint.UnitRegistry()
