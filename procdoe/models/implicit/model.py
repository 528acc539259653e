"""The public class for square systems of equations, and the tracing of its functions."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from procdoe.core import checks, tracing
from procdoe.core.aliases import Array, SymbolicFunction
from procdoe.core.constraints import Constraint
from procdoe.core.space import DesignSpace
from procdoe.core.variables import (
    Input,
    Output,
    Parameter,
    Unknown,
    get_bounds,
    get_names,
    get_values,
)
from procdoe.engine.symbolic.graph import stack_column
from procdoe.engine.symbolic.lookup_tables import expose_table_values
from procdoe.models.implicit.backend import ImplicitBackend, ImplicitEquations, join_knowns
from procdoe.models.model import Model


class ImplicitModel(Model):
    """A model whose outputs follow from a square system of equations, such as a steady state.

    Each point is solved by damped Newton steps from the guess, and then by continuation, from
    scattered starts and by IPOPT. The derivatives are exact, by the implicit function theorem.

    Parameters
    ----------
    function : callable
        `function(z, x, p)` gets the unknowns, the inputs and the parameters as dicts by name. It
        returns as many residuals as there are unknowns, which are 0 at the solution. They may be a
        list, or a dict whose keys name the equations in messages. It is called once, on CasADi
        symbols.
    inputs : sequence of Input
        The settings of an experiment.
    parameters : sequence of Parameter
        The parameters, with their current values.
    outputs : sequence of Output
        The measured quantities. Each is the unknown of the same name, unless `measure` returns it.
    unknowns : sequence of Unknown
        The variables that the equations determine, with their guesses and bounds.
    measure : callable, optional
        `measure(z, x, p)` returns a dict of outputs by name.
    covariance : array_like of shape (outputs, outputs), optional
        The covariance of correlated noise, in place of each output's sigma.
    constraints : sequence of Constraint, optional
        Constraints that hold in every design for this model, and in its operating optimum.
    restart : callable, optional
        `restart(z, x, p)` gets arrays over points by name, with NaN in z where no solution was found.
        It yields alternative starts, each a dict with arrays for some unknowns. Each point is solved
        again from the first start that converges. NaN in the first start accepts a solution.
    review : callable, optional
        `review(z, x, p)` gets arrays over the points of a design or a fit, by name. It returns
        sentences for the notes of that result.
    settling_time : float, optional
        Declares that the residuals are the unknowns' time derivatives, in the same order, and about
        how long they take to settle. The solution is then the stable steady state that is reached
        from the guesses. A point that reaches none fails.

    Examples
    --------
    >>> import procdoe as doe
    >>> tank = doe.ImplicitModel(
    ...     lambda z, x, p: [1 - z["c"] - x["tau"] * p["k"] * z["c"] ** 2],
    ...     unknowns=[doe.Unknown("c", 0.5, lower=0)],
    ...     inputs=[doe.Input("tau", 1, 10)],
    ...     parameters=[doe.Parameter("k", 1.0)],
    ...     outputs=[doe.Output("c", sigma=0.01)],
    ... )
    >>> tank.simulate([[2.0]])
    array([[0.5]])
    """

    def __init__(
        self,
        function: SymbolicFunction,
        inputs: Sequence[Input],
        parameters: Sequence[Parameter],
        outputs: Sequence[Output],
        *,
        unknowns: Sequence[Unknown],
        measure: SymbolicFunction | None = None,
        covariance: ArrayLike | None = None,
        constraints: Sequence[Constraint] = (),
        restart: Callable[..., Iterable[Mapping[str, ArrayLike]]] | None = None,
        review: Callable[..., Sequence[str]] | None = None,
        settling_time: float | None = None,
    ) -> None:
        self._declare(inputs, parameters, outputs, covariance)
        unknowns = checks.require_items(unknowns, Unknown, "unknowns")
        unknown_names = get_names(unknowns)
        checks.require_distinct(unknown_names, "unknowns")
        x, theta, *given = self._create_symbols()
        z = ca.SX.sym("z", len(unknowns))
        arguments = (tracing.NamedValues("unknown", unknown_names, z), *given)
        what = "The model function"
        returned = tracing.trace(function, what, *arguments)
        residuals = expose_table_values(tracing.stack_column(returned, what), theta)
        if isinstance(returned, Mapping) and len(returned) == residuals.numel():
            equation_names = list(map(str, returned))
        else:
            equation_names = [f"no. {k + 1}" for k in range(residuals.numel())]
        if settling_time is not None:
            settling_time = checks.require_positive(settling_time, "The settling time")
        equations = ImplicitEquations(
            z,
            x,
            theta,
            residuals,
            trace_outputs(measure, get_names(self.outputs), *arguments),
            ca.SX(0, 1),
            trace_guesses(unknowns, *given),
            unknown_names,
            *get_bounds(unknowns),
            equation_names,
            settling_time=settling_time,
        )
        constraints = checks.require_items(constraints, Constraint, "constraints", empty=True)
        self._constraints = tuple(item for item in constraints if callable(item.quantity))
        self._limits = tuple(item for item in constraints if isinstance(item.quantity, str))
        backend = ImplicitBackend(equations, choose_reference_points(self, self._constraints))
        groups = unknown_names, get_names(self.inputs), get_names(self.parameters)
        if restart is not None:
            backend.restart = functools.partial(_call_restart, restart, groups)
        if review is not None:
            backend.review = functools.partial(_call_review, review, groups)
        self._backend = backend


def _call_on_columns(
    function: Callable[..., Any], what: str, groups: Sequence[Sequence[str]], *tables: Array
) -> Any:
    """Call a user's function with the columns of `tables` by name, and return its result.

    `groups` are the names of the unknowns, the inputs and the parameters, and `tables` are their
    values, with a row for each point.
    """
    columns = map(
        tracing.NamedValues, ("unknown", "input", "parameter"), groups, map(np.transpose, tables)
    )
    return tracing.trace(function, what, *columns)


def _call_restart(
    restart: Callable[..., Any], groups: Sequence[Sequence[str]], z: Array, *knowns: Array
) -> Iterator[Array]:
    """Yield the starts of the user's `restart`. An unknown that they leave out keeps its value."""
    for changes in _call_on_columns(restart, "`restart`", groups, z, *knowns) or ():
        start = z.copy()
        for name, values in changes.items():
            start[:, groups[0].index(checks.require_choice(name, "unknown", groups[0]))] = values
        yield start


def _call_review(
    review: Callable[..., Any], groups: Sequence[Sequence[str]], *tables: Array
) -> list[str]:
    """Return the sentences of the user's `review`."""
    found = _call_on_columns(review, "`review`", groups, *tables)
    return [found] if isinstance(found, str) else list(map(str, found or ()))


def trace_outputs(
    measure: SymbolicFunction | None, outputs: Sequence[str], *arguments: tracing.NamedValues
) -> ca.SX:
    """Return the column of the `outputs`, in the symbols of `arguments`.

    An output is what `measure(*arguments)` returns under its name, or else the variable of that name
    in the first argument.
    """
    available = dict(arguments[0])
    if measure is not None:
        returned = tracing.trace(measure, "`measure`", *arguments)
        tracing.pick_entries(
            returned, [n for n in outputs if n not in available], "`measure`", "output"
        )
        available.update(returned)
    for name in outputs:
        checks.require_choice(name, "output (without `measure`, each names a variable)", available)
    column = tracing.stack_by_name(available, outputs, "`measure`", "output")
    return expose_table_values(column, stack_column(arguments[-1].values()))


def trace_guesses(unknowns: Sequence[Unknown], *given: tracing.NamedValues) -> ca.SX:
    """Return the column of the unknowns' guesses, in the inputs and the parameters `given`."""
    values = {
        item.name: tracing.trace(item.guess, f"The guess of {item.name!r}", *given)
        if callable(item.guess)
        else item.guess
        for item in unknowns
    }
    return tracing.stack_by_name(values, get_names(unknowns), "A guess", "unknown")


def choose_reference_points(model: Model, constraints: Sequence[Constraint] = ()) -> Array:
    """Return the centre of the design space and some fixed random points in it.

    Each row holds the inputs and then the parameters' values. A model without inputs gets one row.
    """
    theta = get_values(model.parameters)
    if not model.inputs:
        return theta[None]
    space = DesignSpace(model.inputs, constraints)
    unit = np.random.default_rng(0).random((8, space.dimension))
    unit[0] = 0.5
    return join_knowns(space.place(unit), theta)
