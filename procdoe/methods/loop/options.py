"""The options of the methods: frozen dataclasses whose fields say which values they take.

A method subclasses `Options`, and declares each field with one of the functions here. They attach a
check to the field, which takes the user's value and the words that name it in an error message.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from procdoe.core import checks
from procdoe.core.errors import InputError
from procdoe.solvers.weights.solver import WEIGHT_SOLVERS


def count(default: int | None, least: int = 1, most: int = 10**9) -> Any:
    """Declare a whole number from `least` to `most`. With a default of None, the method chooses it."""
    return _declare_field(
        default, lambda value, what: checks.require_integer(value, what, least, most)
    )


def amount(default: float) -> Any:
    """Declare a number of 0 or more."""

    def check(value: Any, what: str) -> float:
        return (
            0.0 if checks.require_number(value, what) == 0 else checks.require_positive(value, what)
        )

    return _declare_field(default, check)


def amounts(default: Sequence[float]) -> Any:
    """Declare one or more numbers of 0 or more, which are kept as a tuple."""

    def check(values: Any, what: str) -> tuple[float, ...]:
        numbers = checks.require_array(values, what).ravel()
        if not len(numbers) or (numbers < 0).any():
            raise InputError(f"{what} must be one or more numbers of 0 or more.")
        return tuple(numbers.tolist())

    return _declare_field(tuple(default), check)


def flag(default: bool) -> Any:
    """Declare a value that is true or false."""

    def check(value: Any, what: str) -> bool:
        if not isinstance(value, bool):
            raise InputError(f"{what} must be true or false, but is {value!r}.")
        return value

    return _declare_field(default, check)


def one_of(*choices: str) -> Any:
    """Declare a choice among names, of which the first is the default."""
    return _declare_field(
        choices[0],
        lambda value, what: checks.require_choice(value, f"value of {what.lower()}:", choices),
    )


def _declare_field(default: Any, check: Any) -> Any:
    return dataclasses.field(default=default, metadata={"check": check})


@dataclass(frozen=True)
class Options:
    """The options that every method has."""

    max_iterations: int = count(10_000)

    @classmethod
    def parse(cls, given: Mapping[str, Any], method: str) -> Self:
        """Check the options that a user gave for `method`. A value of None leaves the default."""
        fields = {field.name: field for field in dataclasses.fields(cls)}
        checked = {}
        for name, value in given.items():
            field = fields[checks.require_choice(name, f"option of {method}:", fields)]
            if value is not None:
                checked[name] = field.metadata["check"](value, f"The option {name}")
        return cls(**checked)


@dataclass(frozen=True)
class WeightSolverOptions(Options):
    """The options of every method that solves for optimal weights."""

    weight_solver: str = one_of(*WEIGHT_SOLVERS)
