"""A Pyomo solver on CasADi's IPOPT, so that IDAES's initialisers run on pip alone."""

import contextlib
import math
import time
import types
from collections.abc import Mapping, Sequence
from typing import Any, Self

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

from procdoe.core.errors import InputError
from procdoe.models.pyomo.expressions import Translator
from procdoe.models.symbolic.ipopt import quiet_ipopt

_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")
_BREAKDOWNS = ("Restoration_Failed", "Error_In_Step_Computation", "Infeasible_Problem_Detected")
_OUTCOMES = {
    **dict.fromkeys(_SOLVED, (SolverStatus.ok, TerminationCondition.optimal)),
    "Infeasible_Problem_Detected": (SolverStatus.warning, TerminationCondition.infeasible),
    "Maximum_Iterations_Exceeded": (SolverStatus.warning, TerminationCondition.maxIterations),
}
# These belong to the AMPL interface, or to linear solvers that CasADi does not ship.
_DROPPED_PREFIXES = (
    "halt_on_ampl_error",
    "wantsol",
    "solver",
    "ma27_",
    "ma57_",
    "ma97_",
    "option_file_name",
)


class CasadiIpopt:
    """Solves any Block. Its variables are the unfixed ones of its active constraints."""

    name = "ipopt"

    def __init__(
        self,
        options: Mapping[str, Any] | None = None,
        writer_config: Mapping[str, Any] | None = None,
        **_: Any,
    ) -> None:
        self.options = Bunch(**dict(options or {}))
        self.config = types.SimpleNamespace(writer_config=Bunch(**dict(writer_config or {})))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def solve(
        self,
        model: Any,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        load_solutions: bool = True,
        **_: Any,
    ) -> SolverResults:
        """A failure shows in the results, as it does with the executable."""
        symbols: dict[int, ca.SX] = {}
        variables: list[Any] = []

        def leaf(item: Any) -> ca.SX | None:
            if item.is_variable_type() and not item.fixed and id(item) not in symbols:
                symbols[id(item)] = ca.SX.sym("v")
                variables.append(item)
            return symbols.get(id(item))

        translator = Translator(leaf)
        # IDAES solves temporary blocks whose members are references to the real ones.
        constraints = list(
            {id(c): c for c in model.component_data_objects(pyo.Constraint, active=True)}.values()
        )
        bodies = [translator(item.body, item) for item in constraints]
        objectives = model.component_data_objects(pyo.Objective, active=True)
        goal = sum((int(item.sense) * translator(item.expr, item) for item in objectives), ca.SX(0))
        if not variables:
            return _results(
                "Solve_Succeeded" if _all_hold(constraints) else "Infeasible_Problem_Detected"
            )

        by_variable, by_constraint = _scaling_factors(variables), _scaling_factors(constraints)
        unscaled, scaled = ca.vertcat(*symbols.values()), ca.SX.sym("scaled", len(variables))
        goal, body = ca.substitute(
            [goal, ca.vertcat(ca.SX(0, 1), *bodies)], [unscaled], [scaled / by_variable]
        )
        settings = _ipopt_options({**self.options, **(options or {})}) | {
            "print_level": 5 if tee else 0
        }
        problem = {"x": scaled, "f": goal, "g": body * by_constraint}
        numbers = {
            "x0": by_variable * [item.value or 0.0 for item in variables],
            "lbx": by_variable * _limits(variables, "lb"),
            "ubx": by_variable * _limits(variables, "ub"),
            "lbg": by_constraint * _limits(constraints, "lb"),
            "ubg": by_constraint * _limits(constraints, "ub"),
        }
        found, results = _run(problem, settings, numbers)
        if results.solver.message in _BREAKDOWNS:
            # Exact Hessians can throw a poor start far off. Plain Newton steps often get through.
            again = _run(problem, settings | {"hessian_approximation": "limited-memory"}, numbers)
            found, results = again if again[1].solver.message in _SOLVED else (found, results)
        if load_solutions and np.isfinite(found).all():
            for item, number in zip(variables, (found / by_variable).tolist(), strict=True):
                item.set_value(number, skip_validation=True)
        return results


def _run(
    problem: Mapping[str, Any], settings: Mapping[str, Any], numbers: Mapping[str, Any]
) -> tuple[np.ndarray, SolverResults]:
    try:
        solver = quiet_ipopt(problem, settings)
    except RuntimeError as error:
        raise InputError(f"IPOPT refuses one of the options {dict(settings)}: {error}") from error
    start = time.perf_counter()
    try:
        found = solver(**numbers)["x"].full().ravel()
    except RuntimeError as error:  # Such as a lower bound above an upper one.
        return np.full(1, np.nan), _results(str(error))
    return found, _results(solver.stats()["return_status"], time.perf_counter() - start)


def _limits(items: Sequence[Any], side: str) -> list[float]:
    absent = -math.inf if side == "lb" else math.inf
    return [absent if (limit := getattr(item, side)) is None else limit for item in items]


def _all_hold(constraints: Sequence[Any]) -> bool:
    return all(min(item.lslack(), item.uslack()) > -1e-6 for item in constraints)


def _scaling_factors(items: Sequence[Any]) -> np.ndarray:
    """From the `scaling_factor` suffixes of each item's block and of the blocks above it."""
    factors = np.ones(len(items))
    for index, item in enumerate(items):
        block = item.parent_block()
        while block is not None:
            suffix = block.component("scaling_factor")
            if isinstance(suffix, pyo.Suffix) and suffix.active:
                factor = suffix.get(item, suffix.get(item.parent_component()))
                factors[index] = abs(pyo.value(factor)) if factor else factors[index]
            block = block.parent_block()
    return factors


def _ipopt_options(options: Mapping[str, Any]) -> dict[str, Any]:
    usable = {
        name: _number(v)
        for name, v in options.items()
        if v is not None and not name.startswith(_DROPPED_PREFIXES)
    }
    if str(usable.get("linear_solver", "")).startswith("ma"):
        usable["linear_solver"] = "mumps"
    if usable.get("nlp_scaling_method") == "user-scaling":  # The factors are applied already.
        usable["nlp_scaling_method"] = "none"
    return usable


def _number(setting: Any) -> Any:
    for kind in (int, float) if isinstance(setting, str) else ():
        with contextlib.suppress(ValueError):
            return kind(setting)
    return setting


def _results(message: str, seconds: float = 0.0) -> SolverResults:
    results = SolverResults()
    failure = (SolverStatus.warning, TerminationCondition.other)
    results.solver.status, results.solver.termination_condition = _OUTCOMES.get(message, failure)
    results.solver.message, results.solver.time = message, seconds
    return results
