"""The public class for Pyomo models. Pyomo itself is imported only when one is made."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from procdoe.core.constraints import Constraint
from procdoe.core.errors import InputError
from procdoe.core.variables import Input, Output, Parameter, get_names
from procdoe.engine.roots.structure import NotSquare
from procdoe.models.implicit.model import choose_reference_points
from procdoe.models.model import Model
from procdoe.models.pyomo.spec import Origins, PyomoSpec


class PyomoModel(Model):
    """A Pyomo model that is square once its inputs and parameters are fixed.

    The model is translated to CasADi once, and is not changed. It then has the solver and the exact
    derivatives of an `ImplicitModel`. The variables' current values are the first guess. Their
    bounds, and the model's inequality constraints, limit the design space. Objectives are ignored.

    Each entry of `inputs`, `parameters` and `outputs` is one of:

    - a component, or its name, with the bounds, value and units that it has in Pyomo
    - an Input, Parameter or Output whose name is that of a component
    - a pair such as `(Input("T", 300, 400, "K"), m.fs.feed.temperature[0])`

    An indexed component or a slice stands for all its members, or with a Control for its pieces.
    A component's unit always counts, and declaring another one is an error.

    Parameters
    ----------
    model : ConcreteModel or Block
        The equations. A `pyomo.dae` model must be discretised first.
    inputs : list
        The settings of an experiment: Vars, fixed or not, or mutable Params. Each needs bounds.
    parameters : list
        The uncertain parameters: Vars, fixed or not, or mutable Params. Each needs a value.
    outputs : list
        The measured quantities, which may also be Expressions. One that has the name of an input is
        renamed to "<name> measured".
    covariance : array of shape (outputs, outputs), optional
        The covariance of the measurement errors, in place of a sigma for each output.
    discrete : bool, default False
        Whether a `pyomo.dae` model is meant as it is discretised. Otherwise designs and fits refine its
        mesh until the discretisation error is under a tenth of a sigma.

    Raises
    ------
    InputError
        If the equations are not square, or a component is unknown, has another unit, or cannot be
        translated.

    Examples
    --------
    >>> import procdoe as doe
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.tau = pyo.Var(bounds=(1, 20))
    >>> m.k = pyo.Param(initialize=0.5, mutable=True)
    >>> m.c = pyo.Var(bounds=(0, 1), initialize=0.5)
    >>> m.balance = pyo.Constraint(expr=1 - m.c == m.tau * m.k * m.c)
    >>> model = doe.PyomoModel(m, [m.tau], [m.k], [doe.Output("c", sigma=0.01)])
    >>> model.simulate([[2], [6]]).round(3).tolist()
    [[0.5], [0.25]]
    """

    _may_lack_inputs = True

    def __init__(
        self,
        model: Any,
        inputs: Sequence[Any],
        parameters: Sequence[Any],
        outputs: Sequence[Any],
        *,
        covariance: ArrayLike | None = None,
        discrete: bool = False,
    ) -> None:
        self._translate(model, inputs, parameters, outputs, covariance, discrete)

    @classmethod
    def from_experiment(
        cls,
        experiment: Any,
        *,
        inputs: Sequence[Any] | None = None,
        parameters: Sequence[Any] | None = None,
        outputs: Sequence[Any] | None = None,
        discrete: bool = False,
    ) -> Self:
        """Make a model from a Pyomo.DoE or parmest Experiment, by the labels in its suffixes.

        Each list that is given replaces those labels, and takes the same entries as in `PyomoModel`.
        Labelled inputs and parameters that are left out keep their values.

        Parameters
        ----------
        experiment : Experiment
            Any object with a method `get_labeled_model()`.
        inputs : list, optional
            By default the suffix `experiment_inputs`, provided that all its components have bounds.
            Without any inputs, the model can be fitted to Experiments, but not designed for.
        parameters : list, optional
            By default the suffix `unknown_parameters`.
        outputs : list, optional
            By default the suffix `experiment_outputs`, with the standard deviations in
            `measurement_error`. An indexed output stands for its labelled members.
        discrete : bool, default False
            Whether a `pyomo.dae` model is meant as it is discretised. Otherwise designs and fits refine its
            mesh until the discretisation error is under a tenth of a sigma.
            This also holds for the Experiments that the model is fitted to.

        Returns
        -------
        PyomoModel
            The translated model.

        Examples
        --------
        >>> import procdoe as doe
        >>> import pyomo.environ as pyo
        >>> class Decay:
        ...     def get_labeled_model(self):
        ...         m = pyo.ConcreteModel()
        ...         m.t = pyo.Var(bounds=(0, 10), initialize=1)
        ...         m.k = pyo.Var(initialize=0.5)
        ...         m.c = pyo.Expression(expr=pyo.exp(-m.k * m.t))
        ...         m.experiment_inputs = pyo.Suffix(initialize=[(m.t, None)])
        ...         m.unknown_parameters = pyo.Suffix(initialize=[(m.k, 0.5)])
        ...         m.experiment_outputs = pyo.Suffix(initialize=[(m.c, None)])
        ...         return m
        >>> doe.PyomoModel.from_experiment(Decay())
        <PyomoModel inputs: t; parameters: k; outputs: c>
        """
        from procdoe.models.pyomo import suffixes

        block = suffixes.get_labelled_model(experiment)
        if inputs is None:
            inputs = suffixes.read_inputs(block)
        if parameters is None:
            parameters = suffixes.read_parameters(block)
        has_own_outputs = outputs is not None
        if outputs is None:
            outputs = suffixes.read_outputs(block)
        fixed = suffixes.read_values(block, "unknown_parameters")
        sampled = [item for item, _ in suffixes.read_suffix(block, "experiment_outputs")]
        model = cls.__new__(cls)
        # The model's own equations may tie the labelled inputs to the chosen ones. So the labelled
        # ones are fixed at their values only if the equations are not square otherwise.
        for fixed_inputs in ([], suffixes.read_values(block, "experiment_inputs")):
            try:
                model._translate(  # noqa: SLF001 (Its own class.)
                    block,
                    inputs,
                    parameters,
                    outputs,
                    None,
                    discrete,
                    fixed + fixed_inputs,
                    sampled,
                    has_own_outputs,
                )
                return model
            except NotSquare as error:
                message = str(error)
        if not inputs:
            message += " An input belongs in the suffix experiment_inputs, or in inputs=[...]."
        raise InputError(message)

    def _translate(
        self,
        block: Any,
        inputs: Sequence[Any],
        parameters: Sequence[Any],
        outputs: Sequence[Any],
        covariance: ArrayLike | None,
        discrete: bool,
        fixed: Sequence[tuple[Any, float]] = (),
        sampled: Sequence[Any] = (),
        has_own_outputs: bool = True,
    ) -> None:
        """Declare the model's variables, and build its backend from the equations of `block`.

        `fixed` holds components with the values to fix them at, unless they are inputs or
        parameters. An indexed output with members among `sampled` stands for those alone.
        """
        from procdoe.models.pyomo import labels, refinement, translation

        if discrete not in (True, False):
            raise InputError(f"`discrete` must be True or False, but is {discrete!r}.")
        translation.require_algebraic(block)
        inputs, input_shares = labels.resolve_entries(block, inputs, Input)
        parameters, parameter_shares = labels.resolve_entries(block, parameters, Parameter)
        outputs, output_shares = labels.resolve_entries(block, outputs, Output, sampled)
        # An input may be measured too, but a table needs two names for its two columns.
        taken = get_names(inputs)
        outputs = [
            dataclasses.replace(item, name=f"{item.name} measured") if item.name in taken else item
            for item in outputs
        ]
        self._declare(inputs, parameters, outputs, covariance)
        measured = [item for ((item, _),) in output_shares]
        references = choose_reference_points(self)
        equations, ties, snapshot = translation.translate_block(
            block, input_shares, parameter_shares, measured, references, fixed
        )
        # The variables' values belong to the model's own inputs, so continuation starts there.
        start = translation.read_current_values(input_shares + parameter_shares, references[0])
        self._backend = refinement.build_backend(
            equations, np.vstack([start, references]), None if discrete else snapshot
        )
        self._constraints = tuple(
            Constraint(_Tie(ties, taken, index), equals=0) for index in range(ties.numel_out(0))
        )
        # A variable that has another name, such as a Port's member, answers to Pyomo's name as well.
        known = get_names([*outputs, *inputs])
        self._aliases = {
            shares[0][0].name: name
            for name, shares in zip(known, output_shares + input_shares, strict=True)
            if len(shares) == 1 and shares[0][0].name not in known
        }
        self._origins = Origins(
            [item.name for shares in input_shares for item, _ in shares],
            list(map(labels.name_control, input_shares)),
            [item.name for ((item, _),) in parameter_shares],
            get_names(measured),
            dict(zip(get_names(outputs), map(labels.name_signal, measured), strict=True)),
            has_own_outputs,
            discrete,
        )

    def _spec(self) -> PyomoSpec:
        return PyomoSpec(**vars(super()._spec()), origins=self._origins)


@dataclasses.dataclass(frozen=True)
class _Tie:
    """The residual of one equation among the inputs alone, as the quantity of a Constraint.

    It is a class and not a closure, so that the model can be pickled for workers.
    """

    function: ca.Function  # From the column of inputs to the residuals of all such equations.
    inputs: Sequence[str]
    index: int

    def __call__(self, x: Mapping[str, ca.SX]) -> ca.SX:
        return self.function(ca.vertcat(*(x[name] for name in self.inputs)))[self.index]
