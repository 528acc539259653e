"""Running IPOPT on a nonlinear program, with its answer in the signs and codes of the executable.

IPOPT is an interior-point method with a filter line search (Wächter and Biegler, 2006). It runs from
the variables' current values. In three cases it is run again, and the new answer counts only if it
is a solution:

1. If IPOPT breaks down: with the other scaling, and then with a limited-memory Hessian.
2. If a variable of a program without an objective grows enormously: from perturbed starts.
3. If an unscaled solution violates the scaled constraints: with scaling, from that solution.
"""

import contextlib
import functools
import io
import re
import time
from collections.abc import Sequence
from typing import Any, NamedTuple, TextIO

import casadi as ca
import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import InputError, join_names
from procdoe.engine.symbolic.ipopt import build_quiet_ipopt
from procdoe.models.pyomo.ipopt.program import NonlinearProgram, read_bounds, read_suffix_values

# AMPL's result codes. Their hundreds mean solved, doubtful, infeasible, unbounded, at a limit, failed.
SOLVED = 0
INFEASIBLE = 200
UNBOUNDED = 300
AT_LIMIT = 400
FAILED = 500
_CODES = {
    "Solve_Succeeded": SOLVED,
    "Solved_To_Acceptable_Level": SOLVED + 1,
    "Feasible_Point_Found": SOLVED + 2,
    "Infeasible_Problem_Detected": INFEASIBLE,
    "Diverging_Iterates": UNBOUNDED,
    "Maximum_Iterations_Exceeded": AT_LIMIT,
    "Maximum_CpuTime_Exceeded": AT_LIMIT + 1,
    "Maximum_WallTime_Exceeded": AT_LIMIT + 2,
}
# After these, IPOPT is run again with other settings.
_BREAKDOWNS = (
    "Restoration_Failed",
    "Error_In_Step_Computation",
    "Infeasible_Problem_Detected",
    "Invalid_Number_Detected",
)
_WITHOUT_HESSIAN = {"hessian_approximation": "limited-memory"}
# The options for polishing a solution. They keep IPOPT from pushing the start away from its bounds.
_POLISHING = {"bound_push": 1e-10, "bound_frac": 1e-10, "mu_init": 1e-6, "max_iter": 30}
# A solution is polished if its scaled violation exceeds the unscaled one by more than this.
_SCALED_VIOLATION = 1e-6
# A solution is suspect if a variable has grown by this factor. Then so many other starts are tried.
_SUSPECT_GROWTH = 1e8
_PERTURBED_STARTS = 4
_EMPTY = np.zeros(0)


class IpoptAnswer(NamedTuple):
    """The outcome of one run of IPOPT, in the model's own units and for its own sense."""

    code: int  # AMPL's result code.
    message: str
    values: Array | None = None  # Of the variables. None if IPOPT has no point to show.
    objective: float = np.nan
    # The objective's slopes by the bounds of the constraints, and by those of the variables.
    duals: Array = _EMPTY
    reduced_costs: Array = _EMPTY
    violations: Array = _EMPTY  # How far each constraint lies outside its bounds.
    iterations: int = 0
    seconds: float = 0.0
    log: str = ""

    @property
    def kind(self) -> int:
        """SOLVED, INFEASIBLE, UNBOUNDED, AT_LIMIT or FAILED."""
        return self.code // 100 * 100

    def split_reduced_costs(self, sense: int) -> dict[str, Array]:
        """Return the multipliers of the lower and of the upper bounds, by their suffixes' names."""
        lower = np.where(sense * self.reduced_costs > 0, self.reduced_costs, 0)
        return {"ipopt_zL_out": lower, "ipopt_zU_out": self.reduced_costs - lower}


class _ScalingFactors(NamedTuple):
    """The positive factors by which IPOPT sees each part of a program multiplied."""

    variables: Array
    constraints: Array
    objective: Array  # It has one entry, or none if there is no objective.


def solve_program(
    program: NonlinearProgram,
    options: dict[str, Any],
    streams: Sequence[TextIO],
    scale_model: bool,
) -> IpoptAnswer:
    """Solve a program without changing its Pyomo model. The log goes to `streams` as it is written.

    As with the executable, `scaling_factor` suffixes apply to the first run only if they are asked
    for, by `scale_model` or by the options. Flowsheets that do not ask often hold factors that would
    mislead IPOPT.
    """
    if program.contradictions:
        broken = join_names(program.contradictions)
        return IpoptAnswer(INFEASIBLE, f"All variables in {broken} are fixed, and it does not hold")
    if not program.variables:
        return IpoptAnswer(SOLVED, "Solve_Succeeded", _EMPTY, float(ca.evalf(program.goal)))
    run = functools.partial(_run_ipopt, program, streams)
    stated = _read_scaling_factors(program)
    unscaled = _ScalingFactors(*map(np.ones_like, stated))
    is_scaled = scale_model or options.get("nlp_scaling_method") == "user-scaling"
    scales = stated if is_scaled else unscaled
    start = np.array([item.value or 0.0 for item in program.variables], dtype=float)
    answer = run(options, scales, start)

    if answer.message in _BREAKDOWNS:
        # Exact Hessians can throw a poor start far off. Plain Newton steps often get through.
        # With spare degrees of freedom, so do steps that are short relative to each variable.
        relative = unscaled._replace(variables=1 / (np.abs(start) + 1))
        retries = [(options | _WITHOUT_HESSIAN, scales), (options, relative)]
        if (np.concatenate(stated) != 1).any():
            retries.insert(0, (options, unscaled if is_scaled else stated))
        for settings, factors in retries:
            again = run(settings, factors, start)
            if again.kind == SOLVED:
                answer = again
                scales = factors
                break
    if answer.kind != SOLVED:
        return answer

    growth = _measure_growth(start, answer)
    if program.objective is None and growth > _SUSPECT_GROWTH:
        # From a symmetric start, like equal phases, huge flows of nothing may pass for a solution.
        for nudges in np.random.default_rng(0).uniform(0.8, 1.2, (_PERTURBED_STARTS, len(start))):
            again = run(options, scales, start * nudges)
            if again.kind == SOLVED and _measure_growth(start, again) < 1e-3 * growth:
                answer = again
                break
    if answer.values is None or scales is stated:
        return answer

    # Equations of small terms pass IPOPT's test long before they hold.
    if (answer.violations * (stated.constraints - 1)).max(initial=0) > _SCALED_VIOLATION:
        again = run(options | _POLISHING, stated, answer.values)
        if again.kind == SOLVED:
            return again
    return answer


@functools.cache
def read_version() -> tuple[int, ...]:
    """Return IPOPT's version, which CasADi shows only in the log of a run."""
    x = ca.SX.sym("x")
    with contextlib.redirect_stdout(io.StringIO()) as log:
        build_quiet_ipopt({"x": x, "f": x**2}, {"print_level": 5, "option_file_name": ""})()
    found = re.search(r"Ipopt version (\d+)\.(\d+)\.(\d+)", log.getvalue())
    return tuple(map(int, found.groups())) if found else (3, 14, 0)


def _measure_growth(start: Array, answer: IpoptAnswer) -> float:
    """Return the largest factor by which a variable has grown. A start of 0 is no guess at all."""
    if answer.values is None:
        return 0.0
    return (np.abs(answer.values) / (np.abs(start) + 1))[start != 0].max(initial=0)


def _read_scaling_factors(program: NonlinearProgram) -> _ScalingFactors:
    """Return the magnitudes in the `scaling_factor` suffixes, with 1 for a missing one or for 0."""
    objectives = [] if program.objective is None else [program.objective]
    factors = (
        np.abs(read_suffix_values("scaling_factor", items, 1.0))
        for items in (program.variables, program.constraints, objectives)
    )
    return _ScalingFactors(*(np.where(part == 0, 1, part) for part in factors))


class _TeeBuffer(io.StringIO):
    """Keeps what is written to it, and also passes it on to other streams."""

    def __init__(self, streams: Sequence[TextIO]) -> None:
        super().__init__()
        self._streams = streams

    def write(self, text: str) -> int:
        for stream in self._streams:
            stream.write(text)
        return super().write(text)


def _run_ipopt(
    program: NonlinearProgram,
    streams: Sequence[TextIO],
    options: dict[str, Any],
    scales: _ScalingFactors,
    start: Array,
) -> IpoptAnswer:
    """Scale the program, run IPOPT on it once from `start`, and undo the scaling in the answer.

    A refused option raises InputError. Any other failure shows in the answer.
    """
    by_variable, by_constraint, by_objective = scales
    weight = program.sense * float(by_objective.prod())
    symbols = program.symbols
    goal = program.goal
    bodies = program.bodies
    if (by_variable != 1).any():
        symbols = ca.SX.sym("scaled", len(by_variable))
        goal, bodies = ca.substitute([goal, bodies], [program.symbols], [symbols / by_variable])
    lbx, ubx = by_variable * read_bounds(program.variables)
    lbg, ubg = by_constraint * read_bounds(program.constraints)
    starts = {"x0": by_variable * start}
    # CasADi's multipliers have the opposite sign of the executable's.
    if options.get("warm_start_init_point") == "yes":
        reduced_costs = sum(
            read_suffix_values(name, program.variables, 0.0)
            for name in ("ipopt_zL_in", "ipopt_zU_in")
        )
        duals = read_suffix_values("dual", program.constraints, 0.0)
        starts["lam_x0"] = -weight * reduced_costs / by_variable
        starts["lam_g0"] = -weight * duals / by_constraint
    settings = {"print_level": 5, **options}
    if settings.get("nlp_scaling_method") == "user-scaling":  # The factors are applied already.
        settings["nlp_scaling_method"] = "none"
    problem = {"x": symbols, "f": weight * goal, "g": bodies * by_constraint}
    with contextlib.redirect_stdout(_TeeBuffer(streams)) as log:
        try:
            solver = build_quiet_ipopt(problem, settings)
        except RuntimeError as error:
            raise _make_option_error(options, str(error), log) from error
        began = time.perf_counter()
        try:
            results = solver(lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg, **starts)
        except RuntimeError as error:
            if (lbx > ubx).any() or (lbg > ubg).any():
                return IpoptAnswer(INFEASIBLE, "A lower bound lies above its upper bound")
            return IpoptAnswer(FAILED, str(error), log=log.getvalue())
    statistics = solver.stats()
    status = statistics["return_status"]
    if status == "Invalid_Option":
        raise _make_option_error(options, status, log)
    if status == "NonIpopt_Exception_Thrown":  # CasADi has caught the user's Ctrl-C.
        raise KeyboardInterrupt
    x, g, lam_x, lam_g = (results[name].full().ravel() for name in ("x", "g", "lam_x", "lam_g"))
    return IpoptAnswer(
        _CODES.get(status, FAILED),
        status,
        x / by_variable if np.isfinite(x).all() else None,
        float(results["f"]) / weight,
        -lam_g * by_constraint / weight,
        -lam_x * by_variable / weight,
        np.abs(g - g.clip(lbg, ubg)) / by_constraint,
        statistics.get("iter_count", 0),
        time.perf_counter() - began,
        log.getvalue(),
    )


def _make_option_error(options: dict[str, Any], error: str, log: _TeeBuffer) -> InputError:
    """Return the error for a refused option, with IPOPT's own words, or else with CasADi's."""
    shown = {name: setting for name, setting in options.items() if name != "option_file_name"}
    cause = log.getvalue().strip()[:400] or error.splitlines()[-1].split(": ", 1)[-1]
    return InputError(f"The IPOPT inside CasADi refuses one of the options {shown}: {cause}")
