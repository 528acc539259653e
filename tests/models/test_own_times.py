"""Outputs of a dynamic model that have their own sampling times."""

import csv
import dataclasses

import numpy as np
import openpyxl
import pytest

import procdoe as doe
from procdoe.core.protocol import Event, Protocol
from procdoe.core.variables import get_names
from procdoe.estimation.curves import fitted_curves
from procdoe.models.model import build_spec
from procdoe.models.timed.protocol import build_protocol
from procdoe.planning.rivals.slices import compute_rival_slices
from procdoe.problem.problem import get_study
from procdoe.report.dynamic_figures import draw_trajectories
from procdoe.report.rival_figures import draw_curves
from tests.files.lab_tables import write_table
from tests.studies import enzyme

LOG = np.arange(1, 9)
VIALS = doe.SamplingTimes(2, 0.5, 10, spacing=1)
TRUTH = {"k": 0.4, "heat": 25}
PLAN = {"S0": [1, 2], "t_0": [2, 0.5], "t_1": [4.5, 9]}


def calorimeter(q=LOG, s=VIALS, p=None, *, order=1, drift=None, spread=None, sigma=0.01, **more):
    """Return a model of S → P, with the heat flow Q. P is measured only if it has times."""
    outputs = [
        doe.Output("Q", sigma and 20 * sigma, times=q, correlation_time=drift),
        doe.Output("S", sigma, times=s, correlation_time=drift),
        doe.Output("P", sigma, times=p),
    ]
    return doe.DynamicModel(
        lambda s, x, p: {"S": -p["k"] * s["S"] ** order},
        [doe.Input("S0", 0.5, 2, sigma=spread)],
        [doe.Parameter("k", 0.5), doe.Parameter("heat", 20)],
        outputs[: 2 if p is None else 3],
        states=[doe.State("S", "S0")],
        measure=lambda s, x, values: {
            "Q": values["heat"] * values["k"] * s["S"] ** order,
            **({} if p is None else {"P": x["S0"] - s["S"]}),
        },
        **more,
    )


def solve(signal, start, times, k=0.5, heat=20):
    """Return the closed form of a signal."""
    left = start * np.exp(-k * np.asarray(times))
    return {"Q": heat * k * left, "S": left, "P": start - left}[signal]


def solve_all(point, **values):
    """Return the closed form of all outputs of the default model."""
    heat_flows = solve("Q", point[0], LOG, **values)
    return np.append(heat_flows, solve("S", point[0], point[1:], **values))


def read_sheet(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def fill_in(rows):
    """Return a sheet's cells with the true results of the outputs that each row asks for."""
    for row in rows:
        for name in row["measure"].split(", "):
            row[name] = float(solve(name, float(row["S0"]), float(row["time"]), **TRUTH))
    return [list(rows[0]), *([cell or None for cell in row.values()] for row in rows)]


def make_log(signal, times):
    """Return one instrument's table of two runs."""
    starts = np.repeat([1, 2], len(times))
    times = np.tile(times, 2)
    return {
        "run": starts,
        "S0": starts,
        "time": times,
        signal: solve(signal, starts, times, **TRUTH),
    }


@pytest.fixture(scope="module")
def model():
    return calorimeter()


@pytest.fixture(scope="module")
def plan(model):
    return doe.optimize(model, candidates={name: own[:1] for name, own in PLAN.items()}, runs=2)


def test_a_model_has_only_the_outputs_that_are_sampled(model):
    assert get_names(model.inputs) == ["S0", "t_0", "t_1"]
    assert get_names(model.outputs) == [*(f"Q@{time}" for time in LOG), "S@t_0", "S@t_1"]
    assert all(item.times is None for item in model.outputs)
    point = [1.5, 2, 9.5]
    assert model.simulate([point])[0] == pytest.approx(solve_all(point), rel=1e-4)
    by_k = (solve_all(point, k=0.50001) - solve_all(point, k=0.49999)) / 2e-5
    by_heat = solve_all(point, heat=21) - solve_all(point)
    assert model.jacobian([point])[0] == pytest.approx(np.column_stack([by_k, by_heat]), abs=1e-4)


def test_fixed_times_give_rows_of_the_model_on_their_union():
    own = calorimeter([1, 2, 4], None, times=[2, 3])
    union = calorimeter(None, None, times=[1, 2, 3, 4])
    assert get_names(own.outputs) == ["Q@1", "Q@2", "Q@4", "S@2", "S@3"]
    assert np.array_equal(own.jacobian([1]), union.jacobian([1])[:, [0, 1, 3, 5, 6]])
    other = calorimeter([2, 3], [1, 2, 4])
    assert len({build_spec(item).backend.fingerprint() for item in (own, union, other)}) == 3


def test_equal_series_share_their_inputs_and_others_are_ordered_apart():
    assert get_names(calorimeter(s=None, p=VIALS, times=VIALS).inputs) == ["S0", "t_0", "t_1"]
    model = calorimeter(p=doe.SamplingTimes(2, 0, 12, spacing=3))
    assert get_names(model.inputs) == ["S0", "t_0", "t_1", "t_P_0", "t_P_1"]
    assert build_spec(model).time_columns == [slice(1, 3), slice(3, 5)]
    assert model.simulate([1, 5, 6, 1, 12])[0, -2:] == pytest.approx(solve("P", 1, [1, 12]), 1e-5)
    points = doe.optimize(model, runs=2).design.points
    assert (np.diff(points)[:, [1, 3]] > [1 - 1e-6, 3 - 1e-6]).all()


@pytest.mark.parametrize("point", [[1.5, 2.3, 9, 0.7], [1.5, 2, 8, 2]], ids=["apart", "together"])
def test_gradients_by_the_inputs_match_differences(point):
    model = calorimeter(p=doe.SamplingTimes(1, 0, 5))
    backend = build_spec(model).backend
    weights = np.random.default_rng(0).normal(size=(1, len(model.outputs), 3))
    points = np.array([point])
    theta = np.array([0.5, 20])
    state = backend.compute_response(points, theta).solver_state
    gradient = backend.compute_vjp(points, theta, state, weights[:, :, 0], weights[:, :, 1:])

    def weigh(points):
        return (np.dstack([model.simulate(points), model.jacobian(points)]) * weights).sum((1, 2))

    steps = 1e-2 * np.eye(4)
    assert gradient[0] == pytest.approx(
        (weigh(points + steps) - weigh(points - steps)) / 2e-2, 2e-3
    )


def test_a_signal_need_not_exist_at_the_times_of_another():
    model = doe.DynamicModel(
        lambda s, x, p: {"c": -p["k"] * s["c"]},
        [doe.Input("c0", 1, 2)],
        [doe.Parameter("k", 0.5)],
        [doe.Output("c", times=[0, 1]), doe.Output("ratio", times=doe.SamplingTimes(1, 1, 9))],
        states=[doe.State("c", "c0")],
        measure=lambda s, x, p: {"ratio": (x["c0"] - s["c"]) / s["t"]},
    )
    assert model.simulate([2, 2])[0, -1] == pytest.approx(1 - np.exp(-1), rel=1e-5)
    assert doe.optimize(model).design.points == pytest.approx(np.array([[2, 1]]))


def test_drift_and_effects_give_the_information_of_the_dense_covariance():
    point = np.array([1.5, 2.5, 4])
    times = np.append(LOG, point[1:])
    sigmas = np.repeat([0.2, 0.01], [8, 2])
    correlations = np.exp(-np.abs(times[:, None] - times) / 3) * (sigmas[:, None] == sigmas)
    by_start = 0.05 * solve_all(point) / point[0]
    covariance = np.outer(sigmas, sigmas) * correlations + np.outer(by_start, by_start)
    model = calorimeter(drift=3, spread=0.05)
    jacobian = model.jacobian([point])[0] * [0.5, 20]
    expected = np.log10(np.linalg.det(jacobian.T @ np.linalg.solve(covariance, jacobian)))
    table = {"S0": point[:1], "t_0": point[1:2], "t_1": point[2:]}
    assert doe.evaluate(model, table).log10_det == pytest.approx(expected, abs=1e-4)


def test_a_design_keeps_to_limits_and_is_verified():
    limits = [doe.Constraint("Q", upper=15), doe.Constraint("S@t_1", lower=0.4)]
    problem = doe.Problem(calorimeter(drift=2), constraints=limits)
    assert doe.check(problem).ok
    result = doe.optimize(problem)
    start, _, last = result.design.points.T
    assert start == pytest.approx(1.5, rel=1e-3)
    assert solve("S", start, last).min() == pytest.approx(0.4, rel=1e-3)
    assert doe.verify(problem, result).converged


def test_rivals_are_drawn_with_each_signals_own_times(model):
    rival = calorimeter(order=2)
    problem = doe.Problem(model, "T", rivals=[rival], candidates=[[2, 0.5, 9]])
    result = doe.optimize(problem, runs=2)
    slices = compute_rival_slices(get_study(problem), result)
    (line,) = slices.lines
    assert [marks.tolist() for marks in line.marks] == [LOG.tolist(), [0.5, 9]]
    assert line.predicted[0, :, 1] == pytest.approx(solve("S", 2, line.along), rel=1e-4)
    panel = draw_curves(result.evidence.rivalry, slices).axes[1]
    assert panel.lines[1].get_xdata().tolist() == [0.5, 9]


def test_each_signal_is_marked_at_its_own_times(model, plan):
    figure = draw_trajectories(build_spec(model).timeline(), plan.design)
    lines = [panel.lines[0] for panel in figure.axes]
    marked = [line.get_xdata()[line.get_markevery()].tolist() for line in lines]
    assert marked == [LOG.tolist(), [2, 4.5]]


def test_the_sheet_lists_and_shades_what_to_measure(plan, tmp_path):
    stored, sheet, workbook = doe.save(plan, tmp_path)[:3]
    rows = [(float(row["time"]), row["measure"]) for row in read_sheet(sheet)]
    assert rows[:6] == [(1, "Q"), (2, "Q, S"), (3, "Q"), (4, "Q"), (4.5, "S"), (5, "Q")]
    assert doe.load_result(stored).evidence.protocols == plan.evidence.protocols
    cells = openpyxl.load_workbook(workbook).active
    assert [cell.value for cell in cells[1][4:7]] == ["measure", "Q", "S"]
    assert {str(own.sqref): own.rules[0].formula for own in cells.conditional_formatting} == {
        "F2:F19": ['ISNUMBER(FIND(", Q,",", "&$E2&","))'],
        "G2:G19": ['ISNUMBER(FIND(", S,",", "&$E2&","))'],
    }


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_a_filled_sheet_gives_the_true_parameters(kind, model, plan, tmp_path):
    rows = read_sheet(doe.save(plan, tmp_path)[1])
    write_table(tmp_path / f"runs.{kind}", fill_in(rows))
    fit = doe.fit(model, tmp_path, noise="stated")
    assert fit.values == pytest.approx(TRUTH, rel=1e-4)
    assert np.isfinite(fit.measured).sum() == 20
    assert not any("measure" in note for note in fit.notes)


def test_a_sheet_is_its_plan(tmp_path):
    model = calorimeter(p=doe.SamplingTimes(1, 0, 5))
    result = doe.optimize(model, candidates=PLAN | {"t_P_0": [4.5, 3]}, runs=3)
    sheet = doe.save(result, tmp_path)[1]
    assert doe.evaluate(model, sheet).log10_det == pytest.approx(result.log10_det)
    rows = read_sheet(sheet)
    unlisted = {title: [row[title] or None for row in rows] for title in ("run", "time", "S0", "Q")}
    with pytest.raises(doe.InputError, match="in a column `measure`"):
        doe.evaluate(model, unlisted)


def test_readings_that_are_not_taken_get_no_sample(model):
    is_read = np.zeros((1, 10), dtype=bool)
    is_read[0, [0, 1, 8, 9]] = True
    (events,) = build_protocol(build_spec(model), np.array([[1, 2, 2]]), is_read).events
    assert [(item.time, item.outputs) for item in events] == [(1, ("Q",)), (2, ()), (2, ("S",))]


def test_a_static_sheet_may_list_its_outputs(tmp_path):
    result = doe.optimize(enzyme(), candidates=[1, 10], runs=2)
    events = tuple((Event(0, "", {"s": s}, ("rate",)),) for s in (1, 10))
    protocol = Protocol(None, tuple(result.design.inputs), result.outputs, events)
    evidence = dataclasses.replace(result.evidence, protocols={"": protocol})
    rows = read_sheet(doe.save(dataclasses.replace(result, evidence=evidence), tmp_path)[1])
    assert list(rows[0])[:3] == ["run", "s [mM]", "measure"]
    for row in rows:
        row["rate [mM/s]"] = 3 * float(row["s [mM]"]) / (4 + float(row["s [mM]"]))
    write_table(tmp_path / "runs.csv", [list(rows[0]), *(row.values() for row in rows)])
    assert doe.fit(enzyme(), tmp_path).values == pytest.approx({"vmax": 3, "km": 4}, rel=1e-4)


def test_each_instrument_may_have_its_own_table():
    """The error of a run's input is common to both tables, as it is in one table of both."""
    model = calorimeter(spread=0.05)
    log = make_log("Q", np.linspace(0.2, 8, 40))
    vials = make_log("S", [1.1, 5.3])
    fit = doe.fit(model, [log, vials], noise="stated")
    assert fit.values == pytest.approx(TRUTH, rel=1e-4)
    both = {name: np.append(log[name], vials[name]) for name in ("run", "S0", "time")}
    both |= {"Q": [*log["Q"], *[None] * 4], "S": [*[None] * 80, *vials["S"]]}
    joined = doe.fit(model, both, noise="stated")
    assert fit.standard_errors == pytest.approx(joined.standard_errors, rel=1e-6)


@pytest.mark.parametrize("signals", ["QSP", "QS", "QP"])
def test_a_table_with_a_row_for_each_run_needs_only_its_own_times(signals, tmp_path):
    model = calorimeter(p=doe.SamplingTimes(1, 0, 5))
    starts = np.array(PLAN["S0"])
    table = {"S0": starts} | {f"Q@{time}": solve("Q", starts, time, **TRUTH) for time in LOG}
    for signal, name, times in [("S", "t_0", [1, 2]), ("S", "t_1", [3, 5]), ("P", "t_P_0", [4, 1])]:
        if signal in signals:
            table |= {name: times, f"{signal}@{name}": solve(signal, starts, times, **TRUTH)}
    fit = doe.fit(model, table, noise="stated")
    assert fit.values == pytest.approx(TRUTH, rel=1e-4)
    curves = fitted_curves(build_spec(model), fit)[""]
    assert get_names(curves.outputs) == ["Q", "S", "P"]
    curve = curves.curves[0]
    for column, signal in enumerate("QSP"):
        is_read = np.isfinite(curve.measured[:, column])
        expected = solve(signal, 1, curve.positions[is_read], **TRUTH)
        assert is_read.any() == (signal in signals)
        assert curve.measured[is_read, column] == pytest.approx(expected)


def test_times_that_differ_only_by_rounding_are_one_sample():
    model = calorimeter([0.1, 3 * 0.1], [0.3])
    (events,) = build_protocol(build_spec(model), np.ones((1, 1))).events
    assert [(item.time, item.outputs) for item in events] == [(0.1, ("Q",)), (0.3, ())]
    readings = model.with_values(TRUTH).simulate([1, 2])
    table = {"S0": [1, 2], **dict(zip(get_names(model.outputs), readings.T, strict=True))}
    assert doe.fit(model, table, noise="stated").measured == pytest.approx(readings)


def test_a_covariance_links_signals_with_the_same_times():
    block = np.array([[4, 0, 0], [0, 1, 0.5], [0, 0.5, 2]])
    model = calorimeter([1], [1, 2], [1, 2], sigma=None, covariance=block)
    expected = np.diag([4.0, 0, 0, 0, 0])
    expected[1:, 1:] = np.kron(block[1:, 1:], np.eye(2))
    assert np.array_equal(build_spec(model).covariance, expected)
    assert not build_spec(model).clock.is_correlated
    with pytest.raises(doe.InputError, match="links 'S' and 'P', whose sampling times differ"):
        calorimeter([1], [1, 2], [2], sigma=None, covariance=block)


def test_a_covariance_over_all_samples_holds_for_a_sheet(tmp_path):
    covariance = 0.01 * (np.eye(10) + 0.5)
    model = calorimeter(sigma=None, covariance=covariance)
    result = doe.optimize(model, candidates=PLAN, runs=2)
    write_table(tmp_path / "runs.csv", fill_in(read_sheet(doe.save(result, tmp_path)[1])))
    fit = doe.fit(model, tmp_path, noise="stated")
    assert fit.values == pytest.approx(TRUTH, rel=1e-4)
    assert fit.measured.shape == (2, 10)


def test_outputs_with_times_are_hashable_and_comparable():
    assert len({doe.Output("Q", times=LOG), doe.Output("Q", times=range(1, 9))}) == 1
    assert doe.Output("Q", times=LOG) != doe.Output("Q", times=VIALS)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: calorimeter(s=None), "no sampling times for 'S'"),
        (lambda: calorimeter(s=[2, 1]), "times of output 'S' must be a list of rising times"),
        (lambda: calorimeter(horizon=9), "ends before the last sampling time 10"),
        (
            lambda: doe.ExplicitModel(
                lambda x, p: {"y": p["a"] * x["u"]},
                [doe.Input("u", 0, 1)],
                [doe.Parameter("a", 1)],
                [doe.Output("y", times=[1])],
            ),
            "Only the outputs of a model over time can have `times`",
        ),
    ],
)
def test_bad_times_are_refused(make, message):
    with pytest.raises(doe.InputError, match=message):
        make()
