"""The base class of all models."""

import copy
import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Self

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from procdoe.core import checks, tracing
from procdoe.core.aliases import Array, Points
from procdoe.core.constraints import Constraint
from procdoe.core.design import RESERVED_COLUMNS
from procdoe.core.errors import InputError, ModelError, join_names
from procdoe.core.variables import (
    Input,
    Output,
    Parameter,
    as_points,
    describe_point,
    get_free_mask,
    get_names,
    get_values,
    require_complete,
)
from procdoe.models.backend import Backend, Response, broadcast_theta
from procdoe.models.differences import warn_of_errors
from procdoe.models.fixed_parameters import FixedParameterBackend
from procdoe.models.hidden_noise import find_hidden_noise
from procdoe.models.spec import ModelSpec, revalued


class Model:
    """The base class of all models, which predict outputs from inputs and parameters.

    Do not make one directly. Use `ExplicitModel`, `ImplicitModel`, `DynamicModel`, `PyomoModel`,
    `BlackBoxModel`, `CommandModel`, `FmuModel` or `SbmlModel`. Any of them works with any criterion
    and method.

    Attributes
    ----------
    inputs : tuple of Input
        The settings of an experiment, in the order of the columns of a point.
    parameters : tuple of Parameter
        The parameters with their current values, fixed ones included.
    outputs : tuple of Output
        The measured quantities, in the order of the columns that `simulate` returns.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] * x["u"] ** 2},
    ...     inputs=[doe.Input("u", 0, 5)],
    ...     parameters=[doe.Parameter("a", 2.0)],
    ...     outputs=[doe.Output("y")],
    ... )
    >>> isinstance(model, doe.Model)
    True
    >>> model
    <ExplicitModel inputs: u; parameters: a; outputs: y>
    """

    inputs: tuple[Input, ...]
    parameters: tuple[Parameter, ...]
    outputs: tuple[Output, ...]

    # The constructor of a subclass calls `_declare`, and then sets the backend.
    _backend: Backend
    _constraints: tuple[Constraint, ...] = ()  # On the inputs. They hold in every design.
    _limits: tuple[Constraint, ...] = ()  # The same for predictions.
    _aliases: Mapping[str, str]
    _may_lack_inputs = False  # A model without inputs can be fitted, but not designed for.

    def _declare(
        self,
        inputs: Sequence[Input],
        parameters: Sequence[Parameter],
        outputs: Sequence[Output],
        covariance: ArrayLike | None,
    ) -> None:
        """Check the variables and the noise, and store them."""
        self.inputs = checks.require_items(inputs, Input, "inputs", empty=self._may_lack_inputs)
        self.parameters = checks.require_items(parameters, Parameter, "parameters")
        self.outputs = checks.require_items(outputs, Output, "outputs")
        require_complete(self.inputs, self.parameters)
        if timed := [repr(item.name) for item in self.outputs if item.times is not None]:
            raise InputError(
                "Only the outputs of a model over time can have `times`, and not those of this "
                f"{type(self).__name__}. Leave them out of {join_names(timed)}."
            )
        columns = get_names(self.inputs) + get_names(self.outputs)
        checks.require_distinct(columns, "inputs and outputs")
        checks.require_distinct(
            get_names(self.inputs) + get_names(self.parameters), "inputs and parameters"
        )
        for name in RESERVED_COLUMNS:
            if name in columns:
                raise InputError(
                    f"Tables use {name!r} for a column of their own. Rename the variable."
                )
        for item in self.outputs:
            if formula := item.formula:
                where = f"in the sigma of {item.name!r}:"
                for name in formula.inputs:
                    checks.require_choice(name, f"input {where}", get_names(self.inputs))
                for name in formula.parameters:
                    checks.require_choice(name, f"parameter {where}", get_names(self.parameters))
        self._covariance = None
        if covariance is not None:
            if any(item.states_noise for item in self.outputs):
                raise InputError("Give either `covariance` or a sigma for each output, not both.")
            self._covariance = checks.require_covariance(
                covariance, len(self.outputs), "The noise covariance"
            )
        self._aliases = {}

    def simulate(self, points: Points) -> Array:
        """Compute the outputs at the current parameter values.

        Parameters
        ----------
        points : array_like of shape (points, inputs), dict or DataFrame
            The settings of each experiment. A dict or a frame has a column for each input's name.

        Returns
        -------
        ndarray of shape (points, outputs)
            The outputs, without noise. A point where the model fails gives NaN and a warning.

        Raises
        ------
        ModelError
            If the model fails at every point.

        Examples
        --------
        >>> import procdoe as doe
        >>> model = doe.ExplicitModel(
        ...     lambda x, p: {"y": p["a"] * x["u"] ** 2},
        ...     inputs=[doe.Input("u", 0, 5)],
        ...     parameters=[doe.Parameter("a", 2.0)],
        ...     outputs=[doe.Output("y")],
        ... )
        >>> model.simulate([[1], [3]]).tolist()
        [[2.0], [18.0]]
        """
        backend, theta = self._select_for_simulation()
        table = as_points(checks.rename_keys(points, self._aliases), self.inputs)
        return self._review(backend.simulate(table, theta), table).outputs

    def jacobian(self, points: Points) -> Array:
        """Compute the derivatives of the outputs by the parameters, at their current values.

        Parameters
        ----------
        points : array_like of shape (points, inputs), dict or DataFrame
            The settings of each experiment. A dict or a frame has a column for each input's name.

        Returns
        -------
        ndarray of shape (points, outputs, parameters)
            The derivatives, scaled neither by the noise nor by the parameters. A point where the
            model fails gives NaN and a warning.

        Raises
        ------
        ModelError
            If the model fails at every point.

        Examples
        --------
        >>> import procdoe as doe
        >>> model = doe.ExplicitModel(
        ...     lambda x, p: {"y": p["a"] * x["u"] ** 2},
        ...     inputs=[doe.Input("u", 0, 5)],
        ...     parameters=[doe.Parameter("a", 2.0)],
        ...     outputs=[doe.Output("y")],
        ... )
        >>> model.jacobian([[3]])
        array([[[9.]]])
        """
        free = get_free_mask(self.parameters)
        if not free.any():
            free = ~free
        table = as_points(checks.rename_keys(points, self._aliases), self.inputs)
        response = self._review(self._differentiate(self._backend, free, table), table)
        if free.all():
            return response.jacobians
        # The fixed parameters are taken apart, so that a NaN of theirs fails no point.
        jacobians = np.empty((*response.outputs.shape, len(free)))
        jacobians[:, :, free] = response.jacobians
        jacobians[:, :, ~free] = self._differentiate(self._backend, ~free, table).jacobians
        jacobians[np.isnan(response.outputs)] = np.nan
        return jacobians

    def with_values(self, values: Mapping[str, float]) -> Self:
        """Return a copy of the model with new values for some or all parameters.

        Parameters
        ----------
        values : mapping of str to float
            The new values, by the parameters' names.

        Returns
        -------
        Model
            A model of the same class. This one is not changed.

        Examples
        --------
        >>> import procdoe as doe
        >>> model = doe.ExplicitModel(
        ...     lambda x, p: {"y": p["a"] * x["u"] ** 2},
        ...     inputs=[doe.Input("u", 0, 5)],
        ...     parameters=[doe.Parameter("a", 2.0)],
        ...     outputs=[doe.Output("y")],
        ... )
        >>> model.with_values({"a": 0.5}).simulate([[3]])
        array([[4.5]])
        """
        changed = copy.copy(self)
        changed.parameters = revalued(self.parameters, values)
        return changed

    def _spec(self) -> ModelSpec:
        """Return the model as the layers above see it."""
        return ModelSpec(
            self.inputs,
            self.parameters,
            self.outputs,
            self._covariance,
            self._backend,
            self._constraints,
            self._aliases,
            limits=self._limits,
        )

    def _create_symbols(self) -> tuple[ca.SX, ca.SX, tracing.NamedValues, tracing.NamedValues]:
        """Return symbols for the inputs and the parameters: first as two columns, then by name."""
        x = ca.SX.sym("x", len(self.inputs))
        theta = ca.SX.sym("theta", len(self.parameters))
        return (
            x,
            theta,
            tracing.NamedValues("input", get_names(self.inputs), x),
            tracing.NamedValues("parameter", get_names(self.parameters), theta),
        )

    def _select_parameters(
        self, wanted: Array, whole: Backend | None = None
    ) -> tuple[Backend, Array]:
        """Return a backend in which only the mask `wanted` is not constant, and the θ for that.

        `whole` takes the place of the model's own backend.
        """
        whole = whole or self._backend
        values = get_values(self.parameters)
        if wanted.all():
            return whole, values
        return FixedParameterBackend(whole, values, wanted), values[wanted]

    def _differentiate(self, whole: Backend, wanted: Array, table: Array) -> Response:
        """Return the response of a backend, with the derivatives by the mask `wanted`.

        A black box's differences get longer steps as long as short ones hide noise.
        """
        backend, theta = self._select_parameters(wanted, whole)
        response = backend.compute_response(table, theta)
        if response.errors and (refined := whole.refine()):
            noisier, _ = self._select_parameters(wanted, refined)
            parameters = list(itertools.compress(self.parameters, wanted))
            thetas = broadcast_theta(table, theta)
            row, _ = find_hidden_noise(
                backend, noisier, parameters, table, thetas, response, response.errors
            )
            if row is not None:
                return self._differentiate(refined, wanted, table)
        return response

    def _select_for_simulation(self) -> tuple[Backend, Array]:
        """Return a backend and its θ, for outputs alone."""
        return self._select_parameters(get_free_mask(self.parameters))

    def _review(self, response: Response, table: Array) -> Response:
        """Warn of the cautions and failures in the response at the user's points, and return it.

        A solution beyond a bound of a state counts as a failure here.
        """
        free = [item for item in self.parameters if not item.fixed]
        for caution in warn_of_errors([response], free or self.parameters, self.outputs):
            warnings.warn(caution, RuntimeWarning, stacklevel=3)
        response.failures |= self._backend.describe_broken_bounds(response)
        if response.failures:
            response.fail(~response.solved, "")  # This puts NaN in the rows that were just added.
            row, cause = next(iter(response.failures.items()))
            message = (
                f"The model failed at {len(response.failures)} of {len(table)} points, "
                f"first at {describe_point(self.inputs, table[row])}: {cause}"
            )
            if not response.solved.any():
                raise ModelError(message)
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        return response

    def __repr__(self) -> str:
        groups = ("inputs", "parameters", "outputs")
        described = "; ".join(f"{g}: {join_names(get_names(getattr(self, g)), 6)}" for g in groups)
        return f"<{type(self).__name__} {described}>"


def build_spec(model: Model) -> ModelSpec:
    """Return a user's model as the layers above see it."""
    return model._spec()  # noqa: SLF001 (The one way into a user's Model.)
