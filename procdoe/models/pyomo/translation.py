"""Translating a square Pyomo model into the equations of an implicit model.

With the inputs x, the parameters θ and the unknowns z, the result is g(z, x, θ) = 0 for the outputs
y = h(z, x, θ), and slacks s(z, x, θ) ≥ 0 that limit the design. The unknowns are the unfixed variables
that the model uses. The equality constraints give g. The inequality constraints and the variables'
bounds give s. The Pyomo model itself is only read.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import compress
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import DerivativeVar, Integral
from pyomo.network import Arc

from procdoe.core import tracing
from procdoe.core.aliases import Array
from procdoe.core.errors import InputError, join_names
from procdoe.engine.symbolic.graph import build_term_sizes
from procdoe.models.implicit.backend import ImplicitEquations
from procdoe.models.pyomo import piecewise
from procdoe.models.pyomo.bounds import IPOPT_RELAXATION, UnknownTable, translate_bounds
from procdoe.models.pyomo.collocation import estimate_undershoots
from procdoe.models.pyomo.expressions import Translator, column, find_dependent
from procdoe.models.pyomo.phases import list_phase_slacks
from procdoe.models.pyomo.refinement import Snapshot, take_snapshot

_UNSUPPORTED_COMPONENTS = (
    "Disjunction",
    "Disjunct",
    "LogicalConstraint",
    "SOSConstraint",
    "Complementarity",
    "ExternalGreyBoxBlock",
)
# By how much a constraint without unknowns may be off: absolutely if it is constant, and else
# relative to its terms. Fixed values are often typed with six digits.
_CONSTRAINT_TOLERANCE = 1e-6

# The components that one input or parameter sets, each with the share that it has in them. The share
# is 1, except where a linear control interpolates between two inputs.
Shares = Sequence[tuple[Any, float]]
# Residuals or slacks, each with the name of its constraint.
_Relations = list[tuple[str, ca.SX]]


class Ramp(list[tuple[Any, float]]):
    """The shares of a linear control's input, whose components also change between their times."""


def translate_block(
    block: Any,
    inputs: Sequence[Shares],
    parameters: Sequence[Shares],
    outputs: Sequence[Any],
    references: Array,
    fixed: Sequence[tuple[Any, float]],
) -> tuple[ImplicitEquations, ca.Function, Snapshot | None]:
    """Return the equations of a block, its *ties* as a function of the inputs, and its snapshot.

    A tie is an equation among inputs alone, such as a sum of mole fractions, and limits the design
    space. The components of `inputs` and `parameters` become symbols, whether or not Pyomo has them
    fixed. Other components in `fixed` become the numbers that they are paired with. `references`
    holds typical points, of shape (points, inputs + parameters). Only a model with a mesh has a
    snapshot, from which that can be refined.
    """
    block, locate = _expand_arcs(block)
    x = ca.SX.sym("x", len(inputs))
    theta = ca.SX.sym("theta", len(parameters))
    symbols = {id(locate(item)): ca.SX(value) for item, value in fixed}
    symbols |= _express_components([*inputs, *parameters], ca.vertcat(x, theta), locate)
    translator = Translator(symbols)
    residuals, slacks = _translate_constraints(block, translator)
    outputs = list(map(locate, outputs))
    measured = column(translator(output, output) for output in outputs)
    slacks += list_phase_slacks(outputs, residuals, translator)
    # An input has its own range, but its variable may have bounds that move with other inputs or θ.
    for item in (locate(item) for shares in inputs for item, _ in shares):
        if item.is_variable_type():
            for (_, side), bound in translate_bounds([item], translator).items():
                if isinstance(bound, ca.SX):
                    slacks.append((item.name, side * (bound - translator(item, item))))
    for item in translator.variables:
        if not item.is_continuous():
            raise InputError(f"{item.name} is an integer variable. Fix it, or make it an input.")
    translator.drop_unused(ca.vertcat(_stack(residuals + slacks), measured))

    bounds = translate_bounds(translator.variables, translator)
    unknowns = UnknownTable(bounds, estimate_undershoots(block, symbols, residuals, bounds))
    for item in translator.variables:
        unknowns.add_variable(item, symbols[id(item)])
    if not unknowns.rows:
        unknowns.add_placeholder()
    unknown_symbols, names, guesses, lower, upper = zip(*unknowns.rows, strict=True)
    z = column(unknown_symbols)

    has_unknown = find_dependent(_stack(residuals), z)
    ties = _find_ties(list(compress(residuals, ~has_unknown)), x, theta, references)
    residuals = [*compress(residuals, has_unknown), *unknowns.residuals]
    for name, slack in slacks:
        if slack.is_constant() and not float(slack) > -_CONSTRAINT_TOLERANCE:
            raise _make_contradiction_error(name, -float(slack))
    equations = ImplicitEquations(
        z,
        x,
        theta,
        _stack(residuals),
        measured,
        column([slack for _, slack in slacks if not slack.is_constant()] + unknowns.slacks),
        column(guesses),
        names,
        np.array(lower),
        np.array(upper),
        [name for name, _ in residuals],
        unknowns.soft_bounds,
        [name for name, slack in slacks if not slack.is_constant()],
    )
    ramps = [locate(item) for shares in inputs if isinstance(shares, Ramp) for item, _ in shares]
    snapshot = take_snapshot(block, translator, outputs, ramps)
    return equations, tracing.build_function("ties", [x], [column(ties)]), snapshot


def read_current_values(groups: Sequence[Shares], defaults: Array) -> Array:
    """Return the value that each input or parameter has in the Pyomo model, or else its default.

    For one that sets several components, that is the mean of their values, weighted by its shares.
    """
    current = defaults.copy()
    for index, shares in enumerate(groups):
        if known := [(item.value, share) for item, share in shares if item.value is not None]:
            values, weights = zip(*known, strict=True)
            current[index] = np.average(values, weights=weights)
    return current


def require_algebraic(block: Any) -> None:
    """Raise InputError unless `block` is a constructed Pyomo block of algebraic constraints."""
    if not hasattr(block, "component_data_objects") or not block.is_constructed():
        raise InputError(
            f"Expected a ConcreteModel or a Block, but got {type(block).__name__}. For an "
            "Experiment, use PyomoModel.from_experiment."
        )
    # Discretising a DerivativeVar reclassifies it as a Var.
    continuous = [item.name for item in block.component_objects(DerivativeVar)]
    for item in block.component_objects(Integral):
        if not item.get_continuousset().get_discretization_info():
            continuous.append(item.name)
    if continuous:
        raise InputError(
            f"The model holds derivatives or integrals that are not discretised: {join_names(continuous)}. "
            "Apply TransformationFactory('dae.collocation') or 'dae.finite_difference' first."
        )
    for ctype in block.collect_ctypes(active=True):
        if ctype.__name__ not in _UNSUPPORTED_COMPONENTS:
            continue
        if items := piecewise.list_outside_tables(block, ctype):
            raise InputError(
                f"{items[0].name} is a {ctype.__name__}, which cannot be translated to CasADi. Solve "
                "the Pyomo model inside a function, and wrap that in procdoe.BlackBoxModel."
            )


def _expand_arcs(block: Any) -> tuple[Any, Any]:
    """Return the block with its Arcs as equations, and a function that finds a component in that.

    A block with active Arcs is expanded on a copy of its model. Any other is returned as it is.
    """
    copies: dict[int, Any] = {}

    def locate(item: Any) -> Any:
        return copies.get(id(item), item)

    if list(block.component_data_objects(Arc, active=True)):
        model = block.model().clone(copies)
        block = copies.get(id(block), model)
        pyo.TransformationFactory("network.expand_arcs").apply_to(block)
    return block, locate


def _express_components(groups: Sequence[Shares], symbols: ca.SX, locate: Any) -> dict[int, ca.SX]:
    """Return Σ share · symbol for each component that inputs or parameters set, by its id.

    `symbols` has an entry for each of the `groups`, and `locate` is that of `_expand_arcs`.
    """
    expressions: dict[int, ca.SX] = defaultdict(int)
    totals: dict[int, float] = defaultdict(int)
    for index, shares in enumerate(groups):
        for item, share in shares:
            key = id(locate(item))
            expressions[key] += share * symbols[index]
            totals[key] += share
            if totals[key] > 1 + 1e-9:
                raise InputError(f"{item.name} is listed twice among the inputs and parameters.")
    return expressions


def _translate_constraints(block: Any, translator: Translator) -> tuple[_Relations, _Relations]:
    """Return the residuals of the equations, and the slacks of the inequalities."""
    residuals = []
    slacks = []
    for constraint in piecewise.list_outside_tables(block, pyo.Constraint):
        lower, body, upper = constraint.to_bounded_expression()
        middle = translator(body, constraint)
        name = constraint.name
        if constraint.equality:
            residuals.append((name, middle - translator(upper, constraint)))
            continue
        if lower is not None:
            slacks.append((name, middle - translator(lower, constraint)))
        if upper is not None:
            slacks.append((name, translator(upper, constraint) - middle))
    for table in piecewise.list_tables(block):
        relation, is_equation, ends = piecewise.translate_table(table, translator)
        (residuals if is_equation else slacks).append((table.name, relation))
        slacks += [(f"the range of {table.name}", end + IPOPT_RELAXATION) for end in ends]
    return residuals, slacks


def _find_ties(residuals: _Relations, x: ca.SX, theta: ca.SX, references: Array) -> list[ca.SX]:
    """Return the residuals that tie several inputs together, among those without unknowns.

    An equation that holds at random points near all `references` is an identity, and is dropped.
    Any other that is not a tie is a mistake, and raises InputError.
    """
    if not residuals:
        return []
    q = ca.vertcat(x, theta)
    function = tracing.build_function("settled", [q], [_stack(residuals)])
    terms = tracing.build_function("terms", [q], build_term_sizes(function, [q]))
    probes = references * np.random.default_rng(0).uniform(0.8, 1.2, references.shape)
    # Both have the shape (equations, probes).
    errors, sizes = (np.abs(f.map(len(probes))(probes.T).full()) for f in (function, terms))
    ties = []
    for (name, residual), error, size in zip(residuals, errors, sizes, strict=True):
        if (error <= _CONSTRAINT_TOLERANCE * (1 if residual.is_constant() else size)).all():
            continue
        if residual.is_constant():
            raise _make_contradiction_error(name, error[0])
        if ca.depends_on(residual, theta) or len(ca.symvar(residual)) < 2:
            raise InputError(
                f"The model is not square: {name} has no unknown left, and would pin an input or "
                "a parameter. Deactivate it, or unfix a variable in it."
            )
        ties.append(residual)
    return ties


def _stack(relations: _Relations) -> ca.SX:
    return column(expression for _, expression in relations)


def _make_contradiction_error(name: str, violation: float) -> InputError:
    return InputError(
        f"All variables in {name} are fixed, and it is off by {violation:.3g}. Correct their values, or "
        "deactivate it."
    )
