"""Jacobians and fits on published PEtab problems, against CVODES, SciPy, AMICI and pyPESTO.

The problems are read from ../shared/petab/problems. AMICI needs a compiler, so it has an environment
of its own, whose interpreter is named by the variable AMICI_PYTHON.
"""

import contextlib
import os
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import procdoe as doe
from benchmarks.timing import Figure, median_seconds
from procdoe.evaluation.runner import Runner
from procdoe.models.backend import broadcast_theta
from procdoe.models.model import build_spec

_PROBLEMS = Path(__file__).parents[2] / "shared" / "petab" / "problems"
_SPREAD = 0.1  # Of the logarithms of the starting values, about the published ones.
_MOST_SECONDS = 60  # For one fit by SciPy or pyPESTO.


class CvodesReadings:
    """A problem's weighted residuals in plain CasADi, with one call of CVODES for each condition."""

    def __init__(self, problem: doe.Problem, start: doe.Fit) -> None:
        backend = problem.model._backend  # noqa: SLF001 (The translated equations are not public.)
        equations = backend.integrator.equations
        assert start.details is not None
        w, t, u, p = equations.rates.sx_in()
        ode = {"x": w, "t": t, "p": ca.vertcat(u, p), "ode": equations.rates(w, t, u, p)}
        options = {"reltol": 1e-8, "abstol": 1e-12, "max_num_steps": 100_000}
        options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
        declared = problem.model.parameters
        self.free = [item for item in declared if not item.fixed]
        theta = ca.MX.sym("theta", len(self.free))
        symbols = iter(ca.vertsplit(theta))
        values = ca.vertcat(*(item.value if item.fixed else next(symbols) for item in declared))
        rows, columns = np.nonzero(~np.isnan(start.measured))
        levels, times = start.details.points[rows].T
        residuals = []
        for level in np.unique(levels):
            grid = np.unique(times[levels == level])
            integrator = ca.integrator("condition", "cvodes", ode, 0, grid, options)
            states = integrator(x0=equations.start(level, values), p=ca.vertcat(level, values))[
                "xf"
            ]
            signals = equations.signals.map(len(grid))(states, grid[None], level, values)
            for reading in np.flatnonzero(levels == level):
                cell = rows[reading], columns[reading]
                output = start.outputs[cell[1]]
                place = np.searchsorted(grid, times[reading])
                predicted = signals[list(equations.signal_names).index(output.name), place]
                deviation = start.details.deviations[cell]
                if output.log_sigma is None:
                    residuals.append((predicted - start.measured[cell]) / deviation)
                else:
                    log_sigma = deviation / start.predicted[cell]
                    residuals.append(ca.log(predicted / start.measured[cell]) / log_sigma)
        stacked = ca.vertcat(*residuals)
        self.levels = np.unique(levels)[:, None]
        self.residuals = ca.Function("residuals", [theta], [stacked])
        forward = ca.jtimes(stacked, theta, ca.DM.eye(len(self.free)))
        self.jacobian = ca.Function("jacobian", [theta], [forward])
        self.theta = np.array([item.value for item in self.free])

    def fit(self) -> float:
        """Return the lowest χ² that SciPy's trust-region method finds, on each parameter's scale."""
        is_log = np.array([item.log for item in self.free])
        table = np.array([(item.value, item.lower, item.upper) for item in self.free]).T
        table[:, is_log] = np.log(table[:, is_log])
        deadline = time.perf_counter() + _MOST_SECONDS
        sums = []

        def unscale(scaled: np.ndarray) -> np.ndarray:
            return np.where(is_log, np.exp(scaled * is_log), scaled)

        def compute_residuals(scaled: np.ndarray) -> np.ndarray:
            if time.perf_counter() > deadline:
                raise TimeoutError
            try:
                residuals = self.residuals(unscale(scaled)).full().ravel()
            except RuntimeError:  # The integration failed, so SciPy shortens its step.
                return np.full(self.residuals.numel_out(), np.inf)
            sums.append(residuals @ residuals)
            return residuals

        def compute_jacobian(scaled: np.ndarray) -> np.ndarray:
            theta = unscale(scaled)
            return self.jacobian(theta).full() * np.where(is_log, theta, 1)

        with contextlib.suppress(TimeoutError, RuntimeError):
            least_squares(compute_residuals, table[0], compute_jacobian, table[1:])
        return float(np.nanmin(sums))


def _perturb(source: Path, folder: Path) -> Path:
    """Copy a problem, with other nominal values and with the noise parameters held."""
    shutil.copytree(source.parent, folder, copy_function=shutil.copyfile)
    model = doe.load_petab(source)[0].model
    jacobian = model.jacobian([[level] for level in model.inputs[0].levels or ()])
    pairs = zip(model.parameters, jacobian.any(axis=(0, 1)), strict=True)
    acting = [item.name for item, acts in pairs if acts and not item.fixed]
    (path,) = folder.glob("parameters*.tsv")
    table = pd.read_csv(path, sep="\t")
    is_free = table.parameterId.isin(acting)
    steps = _SPREAD * np.random.default_rng(0).normal(size=len(table))
    while True:
        moved = (table.nominalValue * np.exp(steps)).clip(table.lowerBound, table.upperBound)
        values = moved.where(is_free, table.nominalValue)
        table.assign(estimate=1 * is_free, nominalValue=values).to_csv(path, sep="\t", index=False)
        with contextlib.suppress(doe.ModelError):
            doe.fit(*doe.load_petab(folder / source.name), noise="stated", starts=0)
            return folder / source.name
        steps /= 2


def _compare(path: Path) -> tuple[float, str, str]:
    """Return how much faster a Jacobian is than by CVODES, and the texts on Jacobians and on fits."""
    problem, data = doe.load_petab(path)
    start = doe.fit(problem, data, noise="stated", starts=0)
    baseline = CvodesReadings(problem, start)
    squares = np.nansum(start.weighted_residuals**2)
    # Both must solve the same problem. Crauste's model magnifies integration errors to 0.3 %.
    np.testing.assert_allclose(ca.sumsqr(baseline.residuals(baseline.theta)), squares, rtol=1e-2)
    thetas = broadcast_theta(baseline.levels, baseline.theta)
    with Runner(
        build_spec(problem.model)
    ) as runner:  # Model.jacobian would add the fixed parameters.
        assert runner.run(baseline.levels, thetas).jacobians.shape[-1] == len(baseline.theta)
        own, other = median_seconds(
            lambda: runner.run(baseline.levels, thetas), lambda: baseline.jacobian(baseline.theta)
        )
    jacobians = f"{1e3 * own:.1f} ms; CVODES {other / own:.1f} × that"
    began = time.perf_counter()
    fit = doe.fit(problem, data, noise="stated", intervals="linear")
    fits = f"{fit.log_likelihood:.2f} in {time.perf_counter() - began:.1f} s"
    began = time.perf_counter()
    likelihood = start.log_likelihood + (squares - baseline.fit()) / 2
    fits += f"; SciPy {likelihood:.2f} in {time.perf_counter() - began:.1f} s"
    if interpreter := os.environ.get("AMICI_PYTHON"):
        script = Path(__file__).with_name("amici_baseline.py")
        command = [interpreter, "-I", script, path, str(_MOST_SECONDS)]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        gradient, likelihood, spent = map(float, done.stdout.splitlines()[-1].split())
        jacobians += f"; AMICI {gradient / own:.1f} × that"
        fits += f"; pyPESTO {likelihood:.2f} in {spent:.1f} s"
    return other / own, jacobians, fits


def petab() -> Iterator[Figure]:
    ratios = []
    for source in sorted(_PROBLEMS.glob("*/*.yaml")):
        name = source.stem.partition("_")[0]
        with tempfile.TemporaryDirectory() as folder:
            ratio, jacobians, fits = _compare(_perturb(source, Path(folder, name)))
        ratios.append(ratio)
        yield Figure(f"{name}: one Jacobian", "", jacobians, None)
        yield Figure(f"{name}: the log-likelihood of a fit", "", fits, None)
    if ratios:
        mean = statistics.geometric_mean(ratios)
        what = "Jacobians against CVODES, in the geometric mean"
        yield Figure(what, "10 × faster", f"{mean:.1f} × faster", mean >= 10)
