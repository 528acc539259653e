"""The differential states of a dynamic model."""

from dataclasses import dataclass

from procdoe.core import checks
from procdoe.core.aliases import SymbolicFunction
from procdoe.models.timed.variables import check_value


@dataclass(frozen=True)
class State:
    """A differential state of a `DynamicModel`.

    Parameters
    ----------
    name : str
        The name under which the model's function gets the state and returns its rate.
    initial : float, str or callable
        The value at time 0: a number, the name of an input or a parameter, or a function `(x, p)`.
    unit : str, optional
        The unit in which the model counts the state.

    Examples
    --------
    >>> import procdoe as doe
    >>> product = doe.State("B", initial=0, unit="mol/l")
    >>> reactant = doe.State("A", initial="A0")
    >>> solvent = doe.State("S", initial=lambda x, p: 1 - x["A0"])
    >>> reactant.initial
    'A0'
    """

    name: str
    initial: float | str | SymbolicFunction
    unit: str = ""

    def __post_init__(self) -> None:
        checks.require_label(self.name, "each state")
        check_value(self.initial, f"The initial value of state {self.name!r}")
