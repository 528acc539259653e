"""A square Pyomo model as the equations of an implicit kernel. The model itself is only read."""

import math
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.network import Arc

from procdoe.core.errors import InputError, listing
from procdoe.models.implicit.kernel import Equations
from procdoe.models.pyomo.expressions import Translator

# Collocation polynomials undershoot a little, so a solution may pass a variable's bound by this
# share of the largest value that the indexed variable has.
_COLLOCATION_MARGIN = 0.1
_IPOPT_RELAXATION = 1e-8
_ALIEN_COMPONENTS = (
    "Disjunction",
    "Disjunct",
    "LogicalConstraint",
    "SOSConstraint",
    "Complementarity",
    "ExternalGreyBoxBlock",
)


def translate(
    block: Any, inputs: Sequence[Any], parameters: Sequence[Any], outputs: Sequence[Any]
) -> Equations:
    """Labelled components become symbols, whether or not they are fixed."""
    if any(True for _ in block.component_data_objects(Arc, active=True)):
        block, (inputs, parameters, outputs) = _with_arcs_expanded(
            block, [inputs, parameters, outputs]
        )
    x, theta = ca.SX.sym("x", len(inputs)), ca.SX.sym("theta", len(parameters))
    symbols = _labelled_symbols([*inputs, *parameters], ca.vertsplit(ca.vertcat(x, theta)))
    unknowns: list[Any] = []

    def leaf(item: Any) -> ca.SX | None:
        if id(item) not in symbols and item.is_variable_type() and not item.fixed:
            if not item.is_continuous():
                raise InputError(
                    f"{item.name} is an integer variable. Fix it, or make it an input."
                )
            symbols[id(item)] = ca.SX.sym("z")
            unknowns.append(item)
        return symbols.get(id(item))

    translator = Translator(leaf)
    residuals, slacks, equation_names = [], [], []
    for constraint in block.component_data_objects(pyo.Constraint, active=True):
        lower, body, upper = constraint.to_bounded_expression()
        middle = translator(body, constraint)
        if constraint.equality:
            residuals.append(middle - translator(upper, constraint))
            equation_names.append(constraint.name)
            continue
        slacks += [] if lower is None else [middle - translator(lower, constraint)]
        slacks += [] if upper is None else [translator(upper, constraint) - middle]
    measured = [translator(output, output) for output in outputs]
    z = _column([symbols[id(item)] for item in unknowns])
    guess = np.array([_guess(item) for item in unknowns])
    lower = np.array([-math.inf if item.lb is None else item.lb for item in unknowns], dtype=float)
    upper = np.array([math.inf if item.ub is None else item.ub for item in unknowns], dtype=float)
    lower, upper = _relaxed(lower, -1), _relaxed(upper, 1)
    if any(True for _ in block.component_objects(ContinuousSet)):
        margin = _COLLOCATION_MARGIN * _family_sizes(unknowns)
        lower, upper = lower - margin, upper + margin
    if not unknowns and not residuals:  # A model of Expressions alone gets one trivial equation.
        z, guess, lower, upper = ca.SX.sym("z"), np.zeros(1), np.zeros(1), np.ones(1)
        residuals = [z]
    names = [item.name for item in unknowns] or [""]
    start = ca.SX(ca.DM(guess))
    return Equations(
        z,
        x,
        theta,
        _column(residuals),
        _column(measured),
        _column(slacks),
        start,
        names,
        lower,
        upper,
        equation_names or [""],
    )


def _relaxed(bounds: np.ndarray, direction: int) -> np.ndarray:
    """As IPOPT, which these models are written for, relaxes them; but no unknown changes its sign."""
    moved = bounds + direction * _IPOPT_RELAXATION * np.maximum(np.abs(bounds), 1)
    return np.where(np.sign(moved) == np.sign(bounds), moved, 0)


def _column(entries: list[ca.SX]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *entries)


def _labelled_symbols(components: Sequence[Any], symbols: Sequence[ca.SX]) -> dict[int, ca.SX]:
    found: dict[int, ca.SX] = {}
    for component, symbol in zip(components, symbols, strict=True):
        is_leaf = hasattr(component, "is_expression_type") and not component.is_expression_type()
        if not is_leaf or component.is_constant():
            raise InputError(
                f"{getattr(component, 'name', component)} cannot be an input or a parameter. Use a "
                "Var, or a Param with mutable=True: Pyomo has put any other's value into the equations."
            )
        if id(component) in found:
            raise InputError(f"{component.name} is listed twice among the inputs and parameters.")
        found[id(component)] = symbol
    return found


def _with_arcs_expanded(block: Any, groups: list[Sequence[Any]]) -> tuple[Any, list[Sequence[Any]]]:
    """A copy in which Arcs have become equations, and the same components within it."""
    copy = block.model().clone()

    def within(item: Any) -> Any:
        return copy if item is block.model() else pyo.ComponentUID(item).find_component_on(copy)

    pyo.TransformationFactory("network.expand_arcs").apply_to(within(block))
    return within(block), [[within(item) for item in group] for group in groups]


def require_algebraic(block: Any) -> None:
    if not hasattr(block, "component_data_objects") or not block.is_constructed():
        raise InputError(
            f"Expected a ConcreteModel or a Block, but got {type(block).__name__}. For an "
            "Experiment, use PyomoModel.from_experiment."
        )
    if derivatives := [item.name for item in block.component_objects(DerivativeVar)]:
        raise InputError(
            f"The model holds derivatives that are not discretised: {listing(derivatives)}. Apply "
            "TransformationFactory('dae.collocation') or 'dae.finite_difference' first."
        )
    for item in block.component_objects(active=True):
        if item.ctype.__name__ in _ALIEN_COMPONENTS:
            raise InputError(
                f"{item.name} is a {item.ctype.__name__}, which cannot be translated to CasADi. Solve "
                "the Pyomo model inside a function, and wrap that in procdoe.BlackBoxModel."
            )


def _guess(variable: Any) -> float:
    if variable.value is not None:
        return float(variable.value)
    lower, upper = variable.bounds
    if lower is not None and upper is not None:
        return (lower + upper) / 2
    return float(
        np.clip(
            1.0,
            -math.inf if lower is None else lower * 1.1,
            math.inf if upper is None else upper - 0.1 * abs(upper),
        )
    )


def _family_sizes(unknowns: Sequence[Any]) -> np.ndarray:
    """For each unknown, the largest known value among all members of its variable, or else 1."""
    sizes: dict[int, float] = {}
    for family in {
        id(item.parent_component()): item.parent_component() for item in unknowns
    }.values():
        sizes[id(family)] = (
            max((abs(item.value or 0.0) for item in family.values()), default=0.0) or 1.0
        )
    return np.array([sizes[id(item.parent_component())] for item in unknowns])
