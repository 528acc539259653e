"""A rig: one kind of experiment, as users state it."""

import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

from procdoe.core import checks
from procdoe.core.aliases import Points, SymbolicFunction
from procdoe.core.constraints import Constraint
from procdoe.core.errors import InputError
from procdoe.core.variables import Parameter
from procdoe.models.model import Model
from procdoe.models.rigs.parameters import merge_parameters

_MOST_RIGS = 50


@dataclass(frozen=True, eq=False)
class Rig:
    """One kind of experiment: its model, and what its runs may be and cost.

    The models of a problem's rigs share their parameters by name. Their inputs, outputs and noise
    are their own.

    Parameters
    ----------
    name : str
        What results and files call the rig: up to 60 letters, digits, spaces, - and _.
    model : Model
        Any kind of model.
    cost : float or callable, optional
        The cost of one run, or a function `(x)` of the inputs that gives it.
    most_runs : int, optional
        The most runs that one plan may give this rig. With 0, it only brings data.
    constraints : sequence of Constraint, optional
        Limits on the rig's inputs, and on its predicted outputs and states.
    candidates : array of shape (n, inputs), frame or dict of columns, optional
        The only experiments that may be chosen.

    Examples
    --------
    >>> import procdoe as doe
    >>> a, b = doe.Parameter("a", 1.0), doe.Parameter("b", 2.0)
    >>> x, y = doe.Input("x", 0, 1), doe.Output("y", sigma=0.1)
    >>> first = doe.ExplicitModel(lambda x, p: {"y": p["a"] * x["x"]}, [x], [a], [y])
    >>> second = doe.ExplicitModel(lambda x, p: {"y": p["b"] * x["x"]}, [x], [b], [y])
    >>> rigs = [doe.Rig("cheap", first, cost=10), doe.Rig("dear", second, cost=50)]
    >>> result = doe.optimize(doe.Problem(rigs), total_cost=200)
    >>> {name: design.runs.tolist() for name, design in result.designs.items()}
    {'cheap': [10], 'dear': [2]}
    """

    name: str
    model: Model
    _: KW_ONLY
    cost: float | SymbolicFunction | None = None
    most_runs: int | None = None
    constraints: Sequence[Constraint] = ()
    candidates: Points | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not re.fullmatch(r"\w([\w -]{0,58}\w)?", self.name):
            raise InputError(
                "A rig's name becomes part of file names, so it may have up to 60 letters, digits, "
                f"spaces, - and _. It cannot be {self.name!r}."
            )
        if not isinstance(self.model, Model):
            raise InputError(
                f"Expected a procdoe model, but got {type(self.model).__name__}. Wrap equations in "
                "ExplicitModel, ImplicitModel, DynamicModel, PyomoModel or BlackBoxModel."
            )
        if not (self.cost is None or callable(self.cost)):
            checks.assign(self, cost=checks.require_positive(self.cost, "The cost of a run"))
        if self.most_runs is not None:
            checks.require_integer(self.most_runs, f"`most_runs` of the rig {self.name!r}", 0)
        constraints = checks.require_items(self.constraints, Constraint, "constraints", empty=True)
        checks.assign(self, constraints=constraints)


# What a study measures with: one model, or rigs.
Equipment = Model | Rig | Sequence[Rig]


def has_rigs(equipment: object) -> bool:
    """Return whether the user has given a rig or a list, and not a bare model."""
    return isinstance(equipment, Rig | list | tuple)


def check_rigs(equipment: Equipment) -> tuple[Rig, ...]:
    """Return one rig or a list of them as a tuple, if they are few enough and their names differ."""
    given = [equipment] if isinstance(equipment, Rig) else equipment
    rigs = checks.require_items(given, Rig, "rigs")
    checks.require_integer(len(rigs), "The number of rigs", most=_MOST_RIGS)
    # On Windows and macOS, their files would be the same if only the case differed.
    checks.require_distinct([rig.name.casefold() for rig in rigs], "rigs")
    return rigs


def list_parameters(equipment: Equipment) -> tuple[Parameter, ...]:
    """Return the parameters of a model, or those of all rigs."""
    if isinstance(equipment, Model):
        return equipment.parameters
    rigs = check_rigs(equipment)
    return merge_parameters({f"the rig {rig.name!r}": rig.model.parameters for rig in rigs})


def replace_models(rigs: Sequence[Rig], others: Equipment) -> tuple[Rig, ...]:
    """Return the `rigs`, with the models of those `others` that have the same names."""
    models = {rig.name: rig.model for rig in rigs}
    for other in check_rigs(others):
        models[checks.require_choice(other.name, "rig", models)] = other.model
    return tuple(replace(rig, model=models[rig.name]) for rig in rigs)
