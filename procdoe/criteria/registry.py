"""Criteria by name."""

from collections.abc import Callable

from procdoe.core.errors import InputError, unknown_name
from procdoe.criteria.a import ACriterion
from procdoe.criteria.c import CCriterion
from procdoe.criteria.criterion import Criterion
from procdoe.criteria.d import DCriterion
from procdoe.criteria.discriminate import DiscriminateCriterion
from procdoe.criteria.ds import DsCriterion
from procdoe.criteria.e import ECriterion
from procdoe.criteria.i import ICriterion
from procdoe.criteria.t import TCriterion

_PLAIN: dict[str, Callable[[], Criterion]] = {
    "d": DCriterion,
    "a": ACriterion,
    "e": ECriterion,
    "i": ICriterion,
    "t": TCriterion,
    "discriminate": DiscriminateCriterion,
}
AGAINST_RIVALS = ("T", "discriminate")
# What `criterion_value` holds, by the part of a criterion's name before the colon.
_MEANINGS = {
    "D": "log10 det M",
    "A": "tr M^-1",
    "E": "smallest eigenvalue of M",
    "Ds": "log10 det of the subset's information",
    "c": "variance of the quantity",
    "I": "mean prediction variance",
    "T": "misfit of the closest rival",
    "discriminate": "sum of the runs' Buzzi-Ferraris values",
}


def as_criterion(criterion: str | Criterion) -> Criterion:
    if isinstance(criterion, Criterion):
        return criterion
    kind, _, argument = (part.strip() for part in str(criterion).partition(":"))
    if kind.lower() in _PLAIN and not argument:
        return _PLAIN[kind.lower()]()
    if kind.lower() == "ds":
        return DsCriterion([name.strip() for name in argument.split(",") if name.strip()])
    if kind.lower() == "c":
        if not argument:
            raise InputError("The c criterion needs a formula of the parameters, as in 'c:k1/k2'.")
        return CCriterion(argument)
    raise unknown_name(
        "criterion", criterion, ["D", "A", "E", "I", "Ds:NAME,NAME", "c:FORMULA", *AGAINST_RIVALS]
    )


def meaning(name: str) -> str:
    return _MEANINGS[name.partition(":")[0]]
