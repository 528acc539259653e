"""Recognising a variable in a column's header, whatever its case, spaces and unit."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from procdoe.core.variables import Variable

_WITH_UNIT = (
    re.compile(r"(.+?) ?\[(.*)\]"),
    re.compile(r"(.+?) ?\((.*)\)"),
    re.compile(r"(.+?) ?\{(.*)\}"),
    re.compile(r"(.+?)(?: / |, | in )(.+)", re.IGNORECASE),
    # Without brackets, only a well-known unit can be told from a name such as T_set.
    re.compile(r"(.+?)[ _/](K|°[CF]|deg[CF]|m?bar|[hkM]?Pa|psi|atm|s|min|h|%|[muμn]M|[mk]?g/[lL])"),
)
_SPELLINGS = {
    "degc": "°c",
    "oc": "°c",
    "c": "°c",
    "celsius": "°c",
    "hr": "h",
    "hours": "h",
    "sec": "s",
}
_NO_UNIT = {"", "-", "1", "mol/mol", "g/g", "kg/kg"}
_ALIASES = {"t": ("time",), "weight": ("weights",)}


@dataclass(frozen=True)
class Match:
    variable: Variable
    unit: str | None  # As the header states it.
    recased: bool  # Whether the header's case cannot be trusted.

    @property
    def unit_agrees(self) -> bool:
        return self.unit is None or same_unit(self.unit, self.variable.unit, self.recased)


class HeaderMatcher:
    def __init__(self, variables: Sequence[Variable]) -> None:
        self._exact = {clean(item.name): item for item in variables}
        self._loose: dict[str, list[Variable]] = {}
        self._joined: dict[str, Variable] = {}
        for item in variables:
            self._loose.setdefault(_folded(item.name), []).append(item)
            if item.unit:  # Such as T_K, or P/bar.
                self._joined |= {_folded(item.name + glue + item.unit): item for glue in " /"}
        for name, aliases in _ALIASES.items():
            for alias in aliases if name in self._exact else ():
                self._loose.setdefault(alias, [self._exact[name]])

    def matches(self, cell: Any) -> list[Match]:
        """What a header may mean. More than one meaning makes it ambiguous."""
        if not isinstance(cell, str) or not (text := clean(cell)) or len(text) > 500:
            return []
        splits: list[tuple[str, str | None]] = [(text, None)]
        splits += [
            (parts[1], parts[2]) for pattern in _WITH_UNIT if (parts := pattern.fullmatch(text))
        ]
        for name, unit in splits:
            if name in self._exact:
                return [Match(self._exact[name], unit, text.isupper() or text.islower())]
            if found := [Match(item, unit, True) for item in self._loose.get(_folded(name), [])]:
                agreeing = [match for match in found if match.unit_agrees]
                return agreeing or found
        joined = self._joined.get(_folded(text))
        return [] if joined is None else [Match(joined, None, True)]


def clean(text: str) -> str:
    """Without stray spaces, invisible marks, or the apostrophe that keeps a formula as text."""
    text = re.sub(
        "[\ufeff\u200b-\u200f]", "", unicodedata.normalize("NFKC", text.replace("º", "°"))
    )
    return re.sub(r"^'(?=[=+\-@])", "", " ".join(text.split()))


def same_unit(stated: str, expected: str, ignore_case: bool = False) -> bool:
    if not expected:
        return True
    first, second = _spelling(stated), _spelling(expected)
    if first.casefold() != second.casefold():
        return stated.strip() in ("", "-") and expected in _NO_UNIT
    # Case is harmless in g/L, but milli and mega differ by nothing else.
    return ignore_case or re.findall("[mM]", first) == re.findall("[mM]", second)


def _folded(name: str) -> str:
    return re.sub(r"[ _]+", " ", clean(name).casefold())


def _spelling(unit: str) -> str:
    text = re.sub(r"[ ^*·]", "", clean(unit)).replace("−", "-")
    text = re.sub(r"^(\w+)-1$", r"1/\1", text)
    text = re.sub("[μΜ]", "u", text)
    return _SPELLINGS.get(text.casefold(), text)
