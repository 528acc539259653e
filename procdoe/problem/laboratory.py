"""From a problem's rigs to one model, one design space and one cost.

A problem without rigs is the case of one rig that has no name. Its model stays as it is, unless
readings may be left out or a plant brings further parameters.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from procdoe.core import checks, tracing
from procdoe.core.aliases import Array, SymbolicFunction
from procdoe.core.constraints import Constraint
from procdoe.core.errors import InfeasibleError, InputError, join_names
from procdoe.core.rig_space import Region, RigSpace
from procdoe.core.sampling import LatinHypercubes
from procdoe.core.space import DesignSpace
from procdoe.core.variables import Parameter, as_points, get_names
from procdoe.models.model import build_spec
from procdoe.models.rigs.member import RigModel
from procdoe.models.rigs.spec import JointSpec, join_rigs, list_rigs
from procdoe.models.spec import ModelSpec
from procdoe.problem.cost import Cost
from procdoe.problem.limits import check_limits
from procdoe.problem.rigs import Rig

_MOST_COMBINATIONS = 10**6  # Of a candidate with the readings that are taken.


@dataclass(frozen=True, eq=False)
class Laboratory:
    """All experiments that can be done.

    The constraints are split: `space` holds those on the inputs, and `limits` those on predictions.
    """

    model: ModelSpec
    space: DesignSpace
    limits: tuple[Constraint, ...]
    cost: Cost | None
    candidates: Array | None
    caps: dict[int, int]  # The most runs of a rig, by its number.


class _RigSetup:
    """One rig that takes new runs: its `member` of the joint model, its space and its candidates."""

    def __init__(self, rig: Rig, name: str, chooses_readings: bool) -> None:
        model = build_spec(rig.model)
        if not model.inputs:
            whose = f" of {name!r}" if name else ""
            raise InputError(
                f"The model{whose} has no inputs, so there is nothing to choose. Give it "
                "some, or SamplingTimes. A Pyomo Experiment's inputs need bounds, and the suffix "
                "experiment_inputs. Or pass inputs=[procdoe.Input(name, lower, upper)] to from_experiment."
            )
        limits = check_limits(model, rig.constraints)
        model = model.watching([str(limit.quantity) for limit in limits])
        switched = [k for k, item in enumerate(model.outputs) if item.cost and chooses_readings]
        if switched and model.covariance is not None:
            raise InputError(
                "Readings whose noise has a `covariance` cannot be left out one by one. Give each "
                "output a sigma, or put the readings' costs into that of the run."
            )
        self.rig = rig
        self.member = RigModel(name, model, limits, tuple(switched))
        self.constraints = [
            *model.constraints,
            *(item for item in rig.constraints if not isinstance(item.quantity, str)),
        ]
        self.space = DesignSpace(
            [*model.inputs, *self.member.switches],
            self.constraints,
            model.aliases,
            model.control_columns,
            model.time_columns,
        )
        self.candidates = None
        if rig.candidates is not None:
            given = checks.rename_keys(rig.candidates, model.aliases)
            self.candidates = _add_switches(
                as_points(given, model.inputs, "The candidates"), len(switched)
            )

    def place_at_rest(self) -> RigModel:
        """Return the member with an allowed experiment, and drop the candidates that are not allowed."""
        if self.candidates is None:
            sampler = LatinHypercubes(self.space.dimension, np.random.default_rng(0))
            return dataclasses.replace(self.member, rest=self.space.sample(1, sampler)[0])
        self.candidates = self.candidates[self.space.contains(self.candidates)]
        if not len(self.candidates):
            raise InfeasibleError(
                f"None of the candidates of {self.rig.name!r} lies within its inputs' bounds, levels and "
                "constraints. Choose candidates that do."
            )
        return dataclasses.replace(self.member, rest=self.candidates[0])

    def select_inputs(self, x: tracing.NamedValues) -> tracing.NamedValues:
        """Return the symbols of the rig's own inputs among `x`, under its own names and aliases."""
        model = self.member.model
        names = {name: name for name in get_names(model.inputs)}
        names |= {alias: name for alias, name in model.aliases.items() if name in names}
        symbols = [x[self.member.qualify(name)] for name in names.values()]
        return tracing.NamedValues("input", names, symbols)

    def qualify_constraint(self, constraint: Constraint) -> Constraint:
        """Return one of the rig's constraints on inputs as one on the inputs of all rigs."""
        quantity: Any = constraint.quantity
        return dataclasses.replace(constraint, quantity=lambda x: quantity(self.select_inputs(x)))

    @property
    def has_cost(self) -> bool:
        return self.rig.cost is not None or any(item.cost for item in self.member.model.outputs)

    def compute_cost(self, x: tracing.NamedValues) -> Any:
        """Return the cost of a run with its readings. No run costs less than the cheapest reading."""
        member = self.member
        prices = [item.cost for item in member.model.outputs if item.cost]
        switches = [x[member.qualify(item.name)] for item in member.switches]
        readings = ca.dot(ca.DM(prices), ca.vertcat(*switches)) if switches else sum(prices)
        cost = self.rig.cost
        if cost is None:
            return ca.fmax(readings, min(prices))
        if callable(cost):
            cost = tracing.stack_column(cost(self.select_inputs(x)), "`cost`")
        return cost + readings


def build_laboratory(
    rigs: Sequence[Rig], is_named: bool, declared: Sequence[Parameter], chooses_readings: bool
) -> Laboratory:
    """Join the `rigs`, which share the parameters `declared`.

    If the design `chooses_readings`, each one that has a cost gets a switch.
    """
    setups = {
        rig.name: _RigSetup(rig, rig.name if is_named else "", chooses_readings)
        for rig in rigs
        if rig.most_runs != 0
    }
    if not setups:
        raise InputError("No rig takes new runs, so there is nothing to plan. Raise `most_runs`.")
    inputs = [item.name for setup in setups.values() for item in setup.space.inputs if item.levels]
    groupings = {key for item in declared for key in item.between}
    checks.require_distinct([name for name in inputs if name in groupings], "inputs in `between`")
    first = next(iter(setups.values()))
    model = first.member.model
    if is_named or first.member.switched or len(declared) > len(model.declared):
        members = [
            setups[rig.name].place_at_rest()
            if rig.name in setups
            else RigModel(rig.name, build_spec(rig.model))
            for rig in rigs
        ]
        model = join_rigs(members, declared)
    space = first.space
    candidates = first.candidates
    if isinstance(model, JointSpec):
        space = _join_spaces(model, list(setups.values()))
        candidates = space.candidates if is_named else candidates
    limits = tuple(
        dataclasses.replace(limit, quantity=setup.member.qualify(str(limit.quantity)))
        for setup in setups.values()
        for limit in setup.member.limits
    )
    most_runs = [setup.rig.most_runs for setup in setups.values()]
    caps = {number: most for number, most in enumerate(most_runs) if most}
    cost = _join_costs(list(setups.values()))
    return Laboratory(model, space, limits, cost and Cost(cost, model.inputs), candidates, caps)


def build_rival_spec(
    own: ModelSpec, rigs: Sequence[Rig], declared: Sequence[Parameter]
) -> ModelSpec:
    """Return the joint model of a rival's `rigs`, laid out like that of the problem's `own`."""
    members = []
    for member, rig in zip(list_rigs(own), rigs, strict=True):
        rival = RigModel(member.name, build_spec(rig.model), member.limits)
        if member.rest is not None:
            rest = dict(zip(get_names(member.model.inputs), member.rest, strict=False))
            settings = [rest.get(item.name, item.lower) for item in rival.model.inputs]
            rival = dataclasses.replace(rival, rest=np.array(settings))
        members.append(rival)
    return join_rigs(members, declared)


def _join_spaces(model: JointSpec, setups: Sequence[_RigSetup]) -> DesignSpace:
    constraints = [setup.qualify_constraint(item) for setup in setups for item in setup.constraints]
    members = model.open_rigs
    if not members[0].name:
        return DesignSpace(
            model.inputs, constraints, None, model.control_columns, model.time_columns
        )
    regions = [
        Region(member.number, member.columns, setup.space, setup.candidates)
        for member, setup in zip(members, setups, strict=True)
    ]
    return RigSpace(
        model.inputs, constraints, model.control_columns, model.time_columns, regions, model.rest
    )


def _join_costs(setups: Sequence[_RigSetup]) -> SymbolicFunction | None:
    """Return the function that gives the cost of a run on any rig, or None if runs have no cost."""
    lacking = [setup.rig.name for setup in setups if not setup.has_cost]
    if len(lacking) == len(setups):
        return None
    if lacking:
        raise InputError(
            f"Some rigs have a cost, but {join_names(lacking)} has none. Give every rig that takes "
            "new runs a cost, in the same unit."
        )
    return functools.partial(_compute_cost, setups)


def _compute_cost(setups: Sequence[_RigSetup], x: tracing.NamedValues) -> Any:
    cost = setups[0].compute_cost(x)
    for number, setup in enumerate(setups[1:], start=1):
        cost = ca.if_else(x["rig"] == number, setup.compute_cost(x), cost)
    return cost


def _add_switches(candidates: Array, count: int) -> Array:
    """Return each candidate with every combination of `count` switches, all on at first."""
    if not count:
        return candidates
    what = "The number of candidates, each with every choice of its readings,"
    checks.require_integer(len(candidates) * 2**count, what, most=_MOST_COMBINATIONS)
    switches = np.array(list(itertools.product((1.0, 0.0), repeat=count)))
    return np.hstack(
        [candidates.repeat(len(switches), axis=0), np.tile(switches, (len(candidates), 1))]
    )
