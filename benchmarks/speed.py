"""The tuned path: Jacobians, start-up and the grid solver."""

import compileall
import itertools
import os
import statistics
from collections.abc import Iterator
from pathlib import Path

import casadi as ca
import numpy as np

import flowsheets
import procdoe as doe
from benchmarks.models import full_quadratic, stiff_network
from benchmarks.timing import Figure, in_new_process, median_seconds, python, seconds

_YEAST_GRID = np.array(list(itertools.product([1, 10], *[[0.05, 0.2]] * 5, *[[5, 20, 35]] * 5)))
_SAMPLE = np.random.default_rng(0).choice(len(_YEAST_GRID), 200, replace=False)
_GRIDS = ((3, 101, -3.237837, 15), (5, 11, -6.197375, 20), (7, 5, -9.498482, 50))


def _cvodes_jacobian(tolerance: float) -> ca.Function:
    """The yeast in plain CasADi: CVODES, restarted where the controls jump."""
    y, u, p = ca.SX.sym("y", 2), ca.SX.sym("u", 2), ca.SX.sym("p", 4)
    growth = p[0] * y[1] / (p[1] + y[1])
    rates = ca.vertcat((growth - u[0] - p[3]) * y[0], -growth * y[0] / p[2] + u[0] * (u[1] - y[1]))
    equations = {"x": y, "p": ca.vertcat(p, u), "ode": rates}
    options = {"reltol": tolerance, "abstol": tolerance}
    piece = ca.integrator("piece", "cvodes", equations, 0, [2, 4], options)
    x, theta = ca.MX.sym("x", 11), ca.MX.sym("theta", 4)
    samples = [ca.vertcat(x[0], 0.1)]
    for index in range(5):
        settings = ca.vertcat(theta, x[1 + index], x[6 + index])
        samples.append(piece(x0=samples[-1][:, -1], p=settings)["xf"])
    outputs = ca.vec(ca.horzcat(*samples[1:]).T)
    return ca.Function("jacobian", [x, theta], [ca.jacobian(outputs, theta)])


def _point_by_point(jacobian: ca.Function) -> np.ndarray:
    return np.array([jacobian(point, [0.5] * 4).full() for point in _YEAST_GRID[_SAMPLE]])


def _time_batch() -> tuple[float, float]:
    """The seconds for each point of the paper's grid, compiling included; and the worst error."""
    model, found = doe.load_problem("yeast").model, []
    spent = seconds(lambda: found.append(model.jacobian(_YEAST_GRID)))
    exact = _point_by_point(_cvodes_jacobian(1e-12))
    errors = np.abs(found[0][_SAMPLE] - exact).max(axis=(1, 2)) / np.abs(exact).max(axis=(1, 2))
    return spent / len(_YEAST_GRID), errors.max()


def _time_refine() -> tuple[float]:
    return (doe.optimize(doe.load_problem("yeast"), "refine").seconds["total"],)


def yeast() -> Iterator[Figure]:
    jacobian = _cvodes_jacobian(1e-8)
    baseline = median_seconds(lambda: _point_by_point(jacobian), repeats=3)[0] / len(_SAMPLE)
    yield Figure("One yeast Jacobian by CVODES", "", f"{1e3 * baseline:.1f} ms", None)
    for label, setting, target in (("machine code", "1", 100), ("interpreted", "0", 4)):
        each, error = in_new_process(_time_batch, env={**os.environ, "PROCDOE_COMPILE": setting})
        yield Figure(
            f"Yeast Jacobians in a batch against CVODES, {label}",
            f"{target} × faster, error 1e-5",
            f"{baseline / each:.0f} × faster, error {error:.0e}",
            baseline / each >= target and error <= 1e-5,
        )
    (spent,) = in_new_process(_time_refine)
    ratio, what = (
        baseline * len(_YEAST_GRID) / spent,
        "`refine` on the yeast against its grid by CVODES",
    )
    yield Figure(what, "10 × faster", f"{ratio:.0f} × faster ({spent:.1f} s)", ratio >= 10)


def stiff() -> Iterator[Figure]:
    model, reference = (stiff_network(integrator=name).model for name in ("auto", "sundials"))
    points = np.random.default_rng(0).uniform(
        *np.transpose([(i.lower, i.upper) for i in model.inputs]), (512, 5)
    )
    found, exact = (
        m.jacobian(points[:64]) * [p.value for p in m.parameters] for m in (model, reference)
    )
    error = (np.abs(found - exact).max(axis=(1, 2)) / np.abs(exact).max(axis=(1, 2))).max()
    own, other = median_seconds(
        lambda: model.jacobian(points), lambda: reference.jacobian(points[:64]), repeats=3
    )
    ratio, what = 8 * other / own, 'Jacobians of the stiff network against `integrator="sundials"`'
    measured = (
        f"{ratio:.0f} × faster ({1e6 * own / len(points):.0f} µs each), difference {error:.0e}"
    )
    yield Figure(what, "30 × faster, error 1e-5", measured, ratio >= 30 and error <= 1e-5)


def start_up() -> Iterator[Figure]:
    # As after an installation, which compiles the source.
    compileall.compile_dir(Path(doe.__file__).parent, quiet=1)
    compileall.compile_dir(Path(flowsheets.__file__).parent, quiet=1)
    imports, design = median_seconds(
        lambda: python("-c", "import casadi, scipy.optimize"),
        lambda: python("-m", "procdoe", "design", "flash-methanol-water"),
        repeats=9,
    )
    what = "`procdoe design flash-methanol-water` against importing CasADi and SciPy"
    yield Figure(
        what, "at most 4 ×", f"{design / imports:.1f} × ({design:.1f} s)", design <= 4 * imports
    )


def grid_solver() -> Iterator[Figure]:
    for factors, levels, expected, target in _GRIDS:
        problem = full_quadratic(factors, levels)
        axes = np.meshgrid(*[np.linspace(-1, 1, levels)] * factors, indexing="ij")
        points = np.stack(axes, axis=-1).reshape(-1, factors)
        rows = problem.model.jacobian(points)[:, 0]
        inverse = np.linalg.inv(rows.T @ rows)
        ratios = []
        for _ in range(5):
            (one_pass,) = median_seconds(lambda r=rows, i=inverse: np.einsum("ij,ij->i", r @ i, r))  # type: ignore[misc]
            result = doe.optimize(problem, "ybt", candidates=points, tolerance=1e-6)
            ratios.append((result.seconds["total"] - result.seconds["jacobians"]) / one_pass)
        passes = statistics.median(ratios)
        right = result.converged and abs(result.log10_det - expected) < 2e-5
        what = f"Grid solver, {len(rows):,} candidates × {len(inverse)} parameters"
        measured = f"{passes:.0f} passes, log₁₀ det {result.log10_det:.6f}"
        yield Figure(what, f"{target} NumPy passes", measured, right and passes <= target)
