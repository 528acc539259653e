"""Finding a criterion by the name that users type."""

from procdoe.core.errors import InputError, make_unknown_name_error
from procdoe.criteria.a import ACriterion
from procdoe.criteria.c import CCriterion
from procdoe.criteria.criterion import Criterion
from procdoe.criteria.d import DCriterion
from procdoe.criteria.discriminate import DiscriminateCriterion
from procdoe.criteria.ds import DsCriterion
from procdoe.criteria.e import ECriterion
from procdoe.criteria.i import ICriterion
from procdoe.criteria.t import TCriterion

# The criteria that need no argument, by their names in lower case.
_PLAIN = {
    "d": DCriterion,
    "a": ACriterion,
    "e": ECriterion,
    "i": ICriterion,
    "t": TCriterion,
    "discriminate": DiscriminateCriterion,
}
# The criteria that tell models apart. The others are about one model's parameters.
AGAINST_RIVALS = ("T", "discriminate")
# What `criterion_value` holds, by the part of a criterion's name before the colon.
_MEANINGS = {
    "D": "log10 det M",
    "A": "tr M^-1",
    "E": "smallest eigenvalue of M",
    "Ds": "log10 det of the subset's information",
    "c": "variance of the quantity",
    "I": "mean prediction variance",
    "predictions": "sum of (standard error / tolerance)^2",
    "tolerances": "largest (standard error / tolerance)^2",
    "loss": "expected loss",
    "T": "misfit of the closest rival",
    "discriminate": "sum of the runs' Buzzi-Ferraris values",
}


def as_criterion(criterion: str | Criterion) -> Criterion:
    """Return the criterion for a name such as "D", "Ds:k1,k2" or "c:k1/k2". An object passes through."""
    if isinstance(criterion, Criterion):
        return criterion
    kind, _, argument = str(criterion).partition(":")
    kind = kind.strip().lower()
    argument = argument.strip()
    if kind in _PLAIN and not argument:
        return _PLAIN[kind]()
    if kind == "ds":
        return DsCriterion([name.strip() for name in argument.split(",") if name.strip()])
    if kind == "c":
        if not argument:
            raise InputError("The c criterion needs a formula of the parameters, as in 'c:k1/k2'.")
        return CCriterion(argument)
    raise make_unknown_name_error(
        "criterion", criterion, ["D", "A", "E", "I", "Ds:NAME,NAME", "c:FORMULA", *AGAINST_RIVALS]
    )


def describe_criterion_value(name: str) -> str:
    """Return what `criterion_value` holds for the criterion of this name, in a few words."""
    return _MEANINGS[name.partition(":")[0]]
