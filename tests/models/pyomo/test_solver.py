"""The stand-in for ipopt against Pyomo's contract and closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as ModernFactory
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

import procdoe as doe

both = pytest.mark.parametrize("name", ["ipopt", "ipopt_v2"])


@pytest.fixture(autouse=True)
def stand_in():
    if not doe.register_ipopt():
        pytest.skip("A real ipopt is installed.")


def bowl(sense=pyo.minimize):
    """The optimum is at (2, 1, 3), with slopes of 4 by the right side, and 2 and −4 by the bounds."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(initialize=1), pyo.Var(bounds=(1, None)), pyo.Var(bounds=(None, 3))
    m.c = pyo.Constraint(expr=m.x == 2)
    m.o = pyo.Objective(expr=sense * (m.x**2 + m.y**2 + (m.z - 5) ** 2), sense=sense)
    return m


def root():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=100)
    m.c = pyo.Constraint(expr=m.x**2 == 4)
    return m


@both
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("scaled", [False, True])
def test_multipliers_are_the_slopes_of_the_objective(name, sense, scaled):
    m = bowl(sense)
    for suffix in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(suffix, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    if scaled:
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.scaling_factor.update([(m.x, 10), (m.y, 0.1), (m.c, 50), (m.o, 3)])
    pyo.SolverFactory(name).solve(m, options={"nlp_scaling_method": "user-scaling"})
    found = [m.dual[m.c], m.ipopt_zL_out[m.y], m.ipopt_zU_out[m.z]]
    np.testing.assert_allclose(found, int(sense) * np.array([4, 2, -4]), rtol=1e-5)


@both
@pytest.mark.parametrize("build", [bowl, root])
def test_a_solution_can_be_loaded_later(name, build):
    before = (m := build()).x.value
    results = pyo.SolverFactory(name).solve(m, load_solutions=False)
    assert (m.x.value, pyo.check_optimal_termination(results)) == (before, True)
    m.solutions.load_from(results)
    assert m.x.value == pytest.approx(2)


@both
@pytest.mark.parametrize("options", [{"max_iter": 1}, {"OF_max_iter": "1"}, {"maxit": np.int64(1)}])
def test_options_in_their_spellings(name, options):
    for results in (
        pyo.SolverFactory(name, options=options).solve(root()),
        pyo.SolverFactory(name).solve(root(), options=options),
    ):
        assert results.solver.termination_condition == "maxIterations"


def test_options_from_text_and_files(tmp_path, monkeypatch):
    def ended(**keywords):
        return str(
            pyo.SolverFactory("ipopt").solve(root(), **keywords).solver.termination_condition
        )

    monkeypatch.chdir(tmp_path)
    assert ended(logfile="log", symbolic_solver_labels=True) == "optimal"
    assert "Number of Iterations" in (tmp_path / "log").read_text()
    assert ended(options_string="max_iter=1 tol=1d-3") == ended(timelimit=1e-9) == "maxIterations"
    (tmp_path / "few.opt").write_text("linear_solver ma57  # Not shipped.\nmax_iter 1\n")
    assert ended(options={"option_file_name": "few.opt"}) == "maxIterations"
    (tmp_path / "few.opt").rename("ipopt.opt")
    assert ended() == "maxIterations"


@pytest.mark.parametrize(
    "keywords",
    [
        {"options": {"max_itter": 5}},
        {"options": {"mu_strategy": "fast"}},
        {"options": {"linear_solver": "pardiso"}},
        {"options": {"option_file_name": "absent.opt"}},
        {"solnfile": "a.sol"},
        {"tea": True},
    ],
)
def test_what_cannot_be_honoured_is_an_error(keywords):
    with pytest.raises(doe.InputError):
        pyo.SolverFactory("ipopt").solve(root(), **keywords)


def test_two_objectives_and_sos_constraints_are_refused():
    m = bowl()
    m.other = pyo.Objective(expr=m.x)
    with pytest.raises(doe.InputError, match="o, other"):
        pyo.SolverFactory("ipopt").solve(m)
    m.other.deactivate()
    m.v = pyo.Var([1, 2], bounds=(0, 1))
    m.sos = pyo.SOSConstraint(var=m.v, sos=1)
    with pytest.raises(doe.InputError, match="SOSConstraint sos"):
        pyo.SolverFactory("ipopt").solve(m)


@both
def test_constraints_on_fixed_variables_are_checked_and_left_out(name, capsys):
    m = root()
    m.a, m.idle = pyo.Var(initialize=3), pyo.Var(initialize=7)
    m.a.fix()
    m.same = pyo.Constraint(expr=m.a + (m.a - m.a) * m.idle == 3)
    solver = pyo.SolverFactory(name)
    assert pyo.check_optimal_termination(solver.solve(m, tee=True))
    assert (m.x.value, m.idle.value) == pytest.approx((2, 7))
    assert "Ipopt version {}.{}.{}".format(*solver.version()) in capsys.readouterr().out
    m.a.fix(4)
    assert solver.solve(m, load_solutions=False).solver.termination_condition == "infeasible"


def test_the_second_interface():
    m, solver = bowl(), ModernFactory("ipopt")
    results = solver.solve(m, load_solutions=False)
    assert (results.incumbent_objective, m.x.value) == pytest.approx((9, 1))
    assert results.solution_loader.get_reduced_costs([m.z])[m.z] == pytest.approx(-4)
    results.solution_loader.load_vars([m.x])
    assert (m.x.value, m.y.value) == (pytest.approx(2), None)
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(root(), solver_options={"max_iter": 1})


def test_a_warm_start_saves_iterations():
    m, solver = bowl(), ModernFactory("ipopt")
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    for side in "LU":
        m.add_component(f"ipopt_z{side}_out", pyo.Suffix(direction=pyo.Suffix.IMPORT))
        m.add_component(f"ipopt_z{side}_in", pyo.Suffix(direction=pyo.Suffix.EXPORT))
    solver.solve(m)
    options = {"warm_start_init_point": "yes", "mu_init": 1e-9, "tol": 1e-6}
    options |= {f"warm_start_{kind}_push": 1e-9 for kind in ("bound", "mult_bound")}
    counts = [solver.solve(m, solver_options=options).extra_info.iteration_count]
    m.ipopt_zL_in.update(m.ipopt_zL_out)
    m.ipopt_zU_in.update(m.ipopt_zU_out)
    counts.append(solver.solve(m, solver_options=options).extra_info.iteration_count)
    assert counts[1] < counts[0]


def test_small_terms_are_solved_as_closely_as_their_scaling_factors_say():
    m = root()
    m.c.set_value(1e-12 * m.x**2 == 4e-12)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.c] = 1e12
    pyo.SolverFactory("ipopt").solve(m)
    assert m.x.value == pytest.approx(2)
