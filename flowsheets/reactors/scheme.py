"""Parsing reaction steps such as "2 A + B <=> C", by recursive descent.

    step = side arrow side
    side = "0" | [coefficient] species {"+" [coefficient] species}

The text is only ever matched against patterns, and never evaluated.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NoReturn

import procdoe as doe

# Limits on the user's text.
_MAX_STEPS = 500
_MAX_STEP_LENGTH = 500  # Characters.
_MAX_COEFFICIENT = 1000
_ARROW = re.compile(r"(?P<both><=+>|<-+>|⇌|⇄|↔)|-+>|→")
# A decimal number or a fraction, perhaps followed by a multiplication sign.
_COEFFICIENT = re.compile(r"([0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:/([0-9]+))?(?:\s*\*(?=\s*\w))?")
# A hyphen joins parts of a name. A charge ends it, and has a space or the end after it.
_SPECIES = re.compile(
    r"(?:[^\W\d]|[(\[*])(?:[\w'*()\[\]·.]|-(?=[\w(]))*(?:[+-]{1,3}(?=\s+[+<→⇌⇄↔]|\s+-+>|\s*$))?"
)
# A side without any species.
_NOTHING = re.compile(r"[0∅](?=\s*(?:$|[<→⇌⇄↔]|-+>))")
_PLUS = re.compile(r"\+")


@dataclass(frozen=True)
class Step:
    """One reaction. Each side holds its stoichiometric coefficients by species."""

    reactants: Mapping[str, float]
    products: Mapping[str, float]
    is_reversible: bool

    @property
    def changes(self) -> dict[str, float]:
        """The net coefficient of each species, which is negative for one that is consumed."""
        species = {**self.reactants, **self.products}
        return {name: self.products.get(name, 0) - self.reactants.get(name, 0) for name in species}

    @property
    def changed(self) -> list[str]:
        """The species that the step makes or consumes, which leaves out a catalyst."""
        return [name for name, change in self.changes.items() if change]


def parse_scheme(scheme: str | Sequence[str]) -> list[Step]:
    """Parse a list of steps, or one text with a step on each line.

    A # starts a comment. In one text, blank lines do not count. An InputError shows where a step is
    wrong.
    """
    lines = scheme.splitlines() if isinstance(scheme, str) else scheme
    if not isinstance(lines, list | tuple) or not all(isinstance(line, str) for line in lines):
        raise doe.InputError("A scheme is a list of steps as text, like ['A -> B', 'B <=> C'].")
    texts = [line.partition("#")[0].strip() for line in lines]
    if isinstance(scheme, str):
        texts = [text for text in texts if text]
    if not 0 < len(texts) <= _MAX_STEPS:
        raise doe.InputError(f"A scheme needs 1 to {_MAX_STEPS} steps, but this has {len(texts)}.")
    return [_StepParser(text, number).read_step() for number, text in enumerate(texts, start=1)]


class _StepParser:
    """A parser for one step. Each `read` method consumes its part of the text, from left to right."""

    def __init__(self, text: str, number: int) -> None:
        if len(text) > _MAX_STEP_LENGTH:
            raise doe.InputError(
                f"Step {number} is longer than the limit of {_MAX_STEP_LENGTH} characters."
            )
        self._text = text
        self._number = number
        self._position = 0

    def read_step(self) -> Step:
        reactants = self._read_side()
        arrow = self._accept(_ARROW)
        if not arrow:
            self._fail("expected +, -> or <=>")
        products_start = self._position
        products = self._read_side()
        if self._position < len(self._text):
            is_chain = _ARROW.match(self._text, self._position)
            self._fail(
                "a second arrow needs a step of its own" if is_chain else "expected + or the end"
            )
        if reactants == products:
            self._fail("both sides are the same", products_start)
        return Step(reactants, products, bool(arrow["both"]))

    def _read_side(self) -> dict[str, float]:
        side: dict[str, float] = {}
        if self._accept(_NOTHING):
            return side
        while not side or self._accept(_PLUS):
            coefficient = self._read_coefficient()
            species = self._accept(_SPECIES)
            if not species:
                self._fail("expected a species, whose name starts with a letter, or 0 for none")
            if species[0].count("(") != species[0].count(")"):
                self._fail("a bracket has no partner", species.start())
            side[species[0]] = side.get(species[0], 0) + coefficient
        return side

    def _read_coefficient(self) -> float:
        found = self._accept(_COEFFICIENT)
        if not found:
            return 1.0
        divisor = float(found[2] or 1)
        value = float(found[1]) / divisor if divisor else 0.0
        if not 0 < value <= _MAX_COEFFICIENT:
            self._fail(
                f"a coefficient must be above 0, and {_MAX_COEFFICIENT} at most", found.start()
            )
        return value

    def _accept(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        """Consume `pattern` and the spaces after it, if it comes next. Return the match, or None."""
        if found := pattern.match(self._text, self._position):
            self._position = len(self._text) - len(self._text[found.end() :].lstrip())
        return found

    def _fail(self, fault: str, at: int | None = None) -> NoReturn:
        """Raise an InputError that points at the position `at`, by default the present one."""
        at = self._position if at is None else at
        shown = "".join(letter if letter.isprintable() else " " for letter in self._text)
        raise doe.InputError(
            f"Step {self._number}, column {at + 1}: {fault}.\n  {shown}\n  {' ' * at}^"
        )
