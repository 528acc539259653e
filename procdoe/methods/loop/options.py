"""Methods' options: frozen dataclasses whose fields say which values they take."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from procdoe.core import checks
from procdoe.core.errors import InputError
from procdoe.solvers.weights.solver import WEIGHT_SOLVERS


def count(default: int | None, least: int = 1) -> Any:
    """A whole number. A default of None is chosen from the size of the problem."""
    return _option(default, lambda value, what: checks.whole(value, what, least, 10**9))


def amount(default: float) -> Any:
    """A number of 0 or more."""

    def check(value: Any, what: str) -> float:
        return 0.0 if checks.number(value, what) == 0 else checks.positive(value, what)

    return _option(default, check)


def amounts(default: Sequence[float]) -> Any:
    def check(values: Any, what: str) -> tuple[float, ...]:
        numbers = checks.array(values, what).ravel()
        if not len(numbers) or (numbers < 0).any():
            raise InputError(f"{what} must be one or more numbers of 0 or more.")
        return tuple(numbers.tolist())

    return _option(tuple(default), check)


def flag(default: bool) -> Any:
    def check(value: Any, what: str) -> bool:
        if not isinstance(value, bool):
            raise InputError(f"{what} must be true or false, but is {value!r}.")
        return value

    return _option(default, check)


def one_of(*choices: str) -> Any:
    """The first choice is the default."""
    return _option(
        choices[0], lambda value, what: checks.choice(value, f"value of {what.lower()}:", choices)
    )


def _option(default: Any, check: Any) -> Any:
    return dataclasses.field(default=default, metadata={"check": check})


@dataclass(frozen=True)
class Options:
    max_iterations: int = count(10_000)

    @classmethod
    def parse(cls, given: Mapping[str, Any], method: str) -> Self:
        fields = {field.name: field for field in dataclasses.fields(cls)}
        checked = {}
        for name, value in given.items():
            field = fields[checks.choice(name, f"option of {method}:", fields)]
            if value is not None:
                checked[name] = field.metadata["check"](value, f"The option {name}")
        return cls(**checked)


@dataclass(frozen=True)
class WeighingOptions(Options):
    weight_solver: str = one_of(*WEIGHT_SOLVERS)
