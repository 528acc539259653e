"""What a reader looks for in a table, and what a column's title means.

A title is a name, followed by any qualifiers: a unit, a sampling time, or a word such as "sigma".
Case and spacing are forgiven. A title with a part that is not understood has no meaning at all.
"""

import functools
import math
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from procdoe.core.errors import InputError
from procdoe.core.units import clean, find_conversion, is_unit
from procdoe.core.variables import Output, Variable, get_names
from procdoe.models.spec import Clock

MEANS = "mean|average|avg|median|mittel(?:wert)?|moyenne|media|promedio|ø|x̄"
STATISTICS = (
    r"sum|total|summe|st(?:andar)?d?\.? ?(?:dev(?:iation)?|error)|sd|std|variance|rsd|cv|sem|count"
    "|stabw|standardabweichung"
)
# What a column holds, if not the variable's values, and the words that say so.
_ROLES = {
    "sigma": "sigma|σ",
    "actual": "actual|achieved",
    "unit": "units?(?: of)?",
    "replicate": r"(?:#|r|rep\.?|replicate|repeat)[ _]?\d\d?",
    "time": "(?-i:t)|time",
    "mean": MEANS,
    "statistic": f"{STATISTICS}|se|err(?:or)?|±|(?-i:n)",
}
_ROLE = "|".join(_ROLES.values())
_LEADING_ROLE = re.compile(rf"(?i)({_ROLE})(?:[ _](.+)| ?\((.+?)\)(.*))")
_QUALIFIER = re.compile(
    rf"(?i) ?@ ?(?:t ?= ?)?(?:(?P<chosen>t_\d+|t_.+_\d+)|(?P<time>\d*[.,]?\d+(?:e[+-]?\d+)?)"
    rf"(?: ?(?!(?:{_ROLE})\b)(?P<time_unit>[a-z]+))?)"
    r"|(?P<number>[ _.-][1-9]| ?\([1-9]\))(?![^ \[({])"
    rf"|(?:[ _-]|(?=#))(?P<role>{_ROLE})\.?(?![^\W_])"
    r"| ?[\[({](?P<bracketed>(?:[^()\[\]{}]|\([^()]*\)|\[h\])*)[\])}]"
    r"|(?: / |, | in )(?P<trailing>.+)"
    r"|(?P<glue>[ _/])(?P<glued>[^\[{]+?)(?=$| [\[({])"
)
# Without brackets, these letters are units. The others more often mark a feed, a reactor or a day.
_LETTERS = "KkCshHM%"
# If the model states no unit, a title without brackets may have one of these kinds.
_USUAL_UNITS = ("K", "Pa", "s", "%", "M", "g/l")
_SAME_TIME = 1e-5  # Relative. A header's time is typed with about six digits.

# The columns that are no variables of the model, and their titles.
_LABELS = {
    "run": r"run ?(no\.?|nr\.?|number|#|id)?",
    "start": "(run )?start(ed| time)?",
    "name": "name|analyte|species|component|compound|substance|variable|output|observable",
    "value": "value|reading|result|measurement|concentration",
    "sigma": "sigma|σ",
    "unit": "units?",
    "measure": "(to )?measure",
    "remarks": "remarks?|comments?|notes?",
    "counter": r"(sample|replicate|rep|scenario|vial|exp\.?|experiment)? ?(no\.?|nr\.?|number|#|id)?"
    "|index|order",
    **{name: name for name in ("date", "action", "lot")},
}


class Label(NamedTuple):
    """A column that says something about its rows, such as their run."""

    name: str
    unit: str = ""


_IGNORED = Label("ignored")


@dataclass(frozen=True)
class Meaning:
    """What a column holds."""

    variable: Variable
    spelling: str  # Of the name in the title.
    # "value", "label", "unknown", a key of `_ROLES`, or "numbered" for a title such as y_2.
    role: str = "value"
    unit: str = ""  # As the table states it.
    time: float | str | None = None  # Of a sample, or the name of the input that holds it.
    is_replicate: bool = False

    @property
    def is_variable(self) -> bool:
        return type(self.variable) is not Label

    @property
    def converts(self) -> bool:
        """Whether the stated unit, if there is one, converts to the variable's."""
        expected = self.variable.unit
        if ":" in self.unit:  # Such as hh:mm:ss, which only says how the cells are written.
            return True
        return not (self.unit and expected) or bool(find_conversion(self.unit, expected))


UNKNOWN = Meaning(Label(""), "", "unknown")  # Of a title that is not understood.


class Schema:
    """The columns that a table may have.

    Parameters
    ----------
    settings
        The variables that have one value in each row, such as inputs.
    needed
        The names of those that the table must give.
    outputs
        The measured signals, which may have replicates, sigmas and limits.
    labels
        The names of further columns of labels, such as those of a parameter's `between`.
    aliases
        The variables' names by other names. None marks a name as known, but not wanted here.
    columns
        The user's word on titles: the name that each stands for, or None to leave it out.
    clock
        The times of a dynamic model's samples.
    """

    def __init__(
        self,
        settings: Sequence[Variable],
        needed: Collection[str] = (),
        outputs: Sequence[Output] = (),
        labels: Collection[str] = (),
        aliases: Mapping[str, str | None] | None = None,
        columns: Mapping[str, str | None] | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.needed = needed
        self.outputs = dict.fromkeys(get_names(outputs))
        self.labels = labels
        self.names = get_names([*settings, *outputs])
        self.clock = clock
        self._renamed = {_fold_long(str(title)): name for title, name in (columns or {}).items()}
        own = {item.name: item for item in (*settings, *outputs)}
        self.remainders = {name: getattr(item, "remainder", "") for name, item in own.items()}
        others = {"time": "t", "weights": "weight", **(aliases or {})}
        variables: dict[str, Variable] = {
            **{alias: _IGNORED for alias, name in others.items() if name is None},
            **{alias: own[name] for alias, name in others.items() if name in own},
            **{name: Label(name) for name in labels},
            **own,
        }
        self._by_folded_name = defaultdict(list)
        for name, variable in variables.items():
            self._by_folded_name[_fold(name)].append((clean(name), variable))
        self.interpret = functools.cache(self._interpret)

    def is_output(self, meaning: Meaning) -> bool:
        return meaning.is_variable and meaning.variable.name in self.outputs

    def qualify(self, meaning: Meaning, text: str, is_surely_unit: bool = False) -> Meaning | None:
        """Return `meaning` with the role or the unit that `text` adds, or None if it is neither."""
        text = re.sub(r"^\(([^()]*)\)$", r"\1", text.strip())
        expected = meaning.variable.unit
        role = next((r for r, words in _ROLES.items() if re.fullmatch(f"(?i){words}", text)), "")
        if role and not (expected and role != "time" and find_conversion(text, expected)):
            if role == "replicate":
                return replace(meaning, is_replicate=True)
            is_possible = meaning.role == "value" and (role != "time" or self.is_output(meaning))
            return replace(meaning, role=role) if is_possible else None
        if meaning.unit:
            is_same = find_conversion(text, meaning.unit) == find_conversion(text, text)
            return meaning if is_same else None
        if is_surely_unit or is_unit(text) or (expected and find_conversion(text, expected)):
            return replace(meaning, unit=text)
        return None

    def _interpret(self, title: str) -> Meaning | None:
        """Return what a title means, or None."""
        text = clean(title)[:500]
        for end in _list_word_ends(text):
            if (key := _fold_long(text[:end])) in self._renamed:
                return self._rename(text[:end], self._renamed[key], text[end:])
        found = self._match(re.sub(r"^\[([^]]+)\]", r"\1", text)) or self._match(text)
        parts = _LEADING_ROLE.fullmatch(text)
        if not parts or (found and found.is_variable):
            return found
        # "sigma_x [K]" and "σ(x)" are read as "x [K] (sigma)".
        return self._match(f"{''.join(parts.groups('')[1:])} ({parts[1]})") or found

    def _rename(self, title: str, name: str | None, rest: str) -> Meaning | None:
        """Return the meaning that the user gives a title. A unit in the title still counts."""
        if name is None:
            return Meaning(_IGNORED, title, "label")
        if (named := self._match(clean(str(name)))) is None:
            raise InputError(
                f"`columns` says that {title!r} is {name!r}, but the model has no such input or output."
            )
        for end in () if named.unit else reversed(_list_word_ends(title)):
            if (stated := self._read_qualifiers(named, title[end:])) and stated.unit:
                named = replace(named, unit=stated.unit)
                break
        return self._read_qualifiers(replace(named, is_replicate=True), rest)

    def _match(self, text: str) -> Meaning | None:
        """Return the meaning of the longest name that `text` starts with, if all the rest fits it.

        Of names that differ only in case, the unit decides, and then the exact spelling.
        """
        for end in _list_word_ends(text):
            spelling = text[:end]
            folded = _fold(spelling)
            known = self._by_folded_name.get(folded) or [
                (key, Label(key)) for key, titles in _LABELS.items() if re.fullmatch(titles, folded)
            ]
            by_rank = defaultdict(list)
            for name, variable in known:
                bare = Meaning(variable, spelling, "label" if type(variable) is Label else "value")
                if meaning := self._read_qualifiers(bare, text[end:]):
                    by_rank[meaning.converts, name == spelling].append(meaning)
            if by_rank:
                best, *others = by_rank[max(by_rank)]
                return best if all(item == best for item in others) else None
        return None

    def _read_qualifiers(self, meaning: Meaning | None, text: str) -> Meaning | None:
        """Return `meaning` with all the qualifiers in `text`, or None if one is not understood."""
        while text and meaning:
            if not (parts := _QUALIFIER.match(text)):
                return None
            text = text[parts.end() :]
            if parts["chosen"] or parts["time"]:
                meaning = self._set_time(meaning, parts)
            elif parts["number"] and not self.is_output(meaning):
                return None
            elif (
                parts["number"] and parts["number"][0] == "."
            ):  # How pandas marks a repeated title.
                meaning = replace(meaning, is_replicate=True)
            elif parts["number"]:
                meaning = replace(meaning, role="numbered")
            elif parts["glued"]:
                meaning = self._set_glued_unit(meaning, parts["glue"], parts["glued"])
            else:
                qualifier = parts["role"] or parts["trailing"] or parts["bracketed"]
                meaning = self.qualify(meaning, qualifier, is_surely_unit=True)
        return meaning

    def _set_glued_unit(self, meaning: Meaning, glue: str, text: str) -> Meaning | None:
        """Read the unit of a title such as P/mmHg or T_K, which T_set must not pass for."""
        own = meaning.variable.unit
        if self.clock and meaning.role == "time":
            own = self.clock.time.unit
        fits = any(find_conversion(text, unit) for unit in ([own] if own else _USUAL_UNITS))
        is_plausible = len(text) > 1 or text in _LETTERS or text == own
        if (own and glue == "/") or (fits and is_plausible) or (own and is_unit(text)):
            return self.qualify(meaning, text, is_surely_unit=True)
        return None

    def _set_time(self, meaning: Meaning, parts: re.Match[str]) -> Meaning | None:
        """Read the time of a title such as y@2 or y@45 min."""
        if self.clock is None or not self.is_output(meaning):
            return None
        if parts["chosen"]:
            spelling = parts["chosen"]
            names = [name for name in self.clock.chosen if _fold(name) == _fold(spelling)]
            return replace(meaning, time=max(names, key=spelling.__eq__)) if names else None
        own = self.clock.time.unit
        stated = parts["time_unit"] or own
        if (conversion := find_conversion(stated, own or stated)) is None:
            return None
        time = conversion(float(parts["time"].replace(",", ".")))
        series = self.clock.series[meaning.variable.name]
        planned = (moment for moment in series if not isinstance(moment, str))
        near = (moment for moment in planned if math.isclose(time, moment, rel_tol=_SAME_TIME))
        return replace(meaning, time=next(near, time))


def _list_word_ends(text: str) -> list[int]:
    """Return the lengths at which a name in `text` may end, the longest first."""
    return [gap.start() for gap in re.finditer(r"(?<=\S)(?=[\W_]|$)", text)][::-1]


def _fold(name: str) -> str:
    return re.sub(r"[ _]+", " ", clean(name).casefold())


def _fold_long(title: str) -> str:
    """Fold a title, unless it is a single letter: T and t may stand side by side."""
    return title if len(title) == 1 else _fold(title)
