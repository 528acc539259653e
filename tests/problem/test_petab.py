"""PEtab problems, against the format's test suite and published likelihoods."""

import shutil

import numpy as np
import pytest

import procdoe as doe
from tests.studies import shared

pytest.importorskip("libsbml")
yaml = pytest.importorskip("yaml")
pytestmark = pytest.mark.slow
# The log-likelihoods and χ² at the nominal values. Those of Laske's problem are not published.
PUBLISHED = {
    "Boehm_JProteomeRes2014": (-138.2220, 47.9765),
    "Bruno_JExpBot2016": (46.6882, 65.1114),
    "Crauste_CellSystems2017": (-190.9652, 19.6659),
    "Sneyd_PNAS2002": (319.7918, 134.7670),
    "Fujita_SciSignal2010": (53.0838, 761.0655),
}


def evaluate(path):
    fit = doe.fit(*doe.load_petab(path), noise="stated", starts=0)
    return fit.log_likelihood, np.nansum(fit.weighted_residuals**2)


@pytest.fixture
def edited(tmp_path):
    """Return a copy of a case of the suite, with some tables replaced. A bar stands for a tab."""

    def copy(case="0001", **tables):
        for path in shared("petab", "suite", case).iterdir():
            shutil.copyfile(path, tmp_path / path.name)
        for name, rows in tables.items():
            (tmp_path / f"_{name}.tsv").write_text("\n".join(rows).replace("|", "\t"))
        return tmp_path / f"_{case}.yaml"

    return copy


@pytest.mark.parametrize("case", [f"{number:04d}" for number in range(1, 21)])
def test_the_suite(case):
    folder = shared("petab", "suite", case)
    solution = yaml.safe_load((folder / f"_{case}_solution.yaml").read_text())
    expected = solution["llh"], solution["chi2"]
    assert evaluate(folder / f"_{case}.yaml") == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_likelihoods(name):
    found = evaluate(shared("petab", "problems", name, f"{name}.yaml"))
    assert found == pytest.approx(PUBLISHED[name], abs=2e-3)


def test_the_commands_fit_and_plan(cli, tmp_path):
    study = str(shared("petab", "problems", "Bruno_JExpBot2016", "Bruno_JExpBot2016.yaml"))
    assert cli("fit", study, "--noise", "stated", "--out", str(tmp_path / "fit")).code == 0
    assert doe.load_fit(tmp_path / "fit").log_likelihood >= 46.688
    assert cli("design", study, "--runs", "3", "--out", str(tmp_path / "plan")).code == 0
    assert "model1_data" in (tmp_path / "plan" / "runs.csv").read_text()


def test_conditions_with_and_without_preequilibration_and_a_steady_reading(edited):
    """A ⇌ B with k2 = 0.6 and a total of 1, so A relaxes to k2 / (k1 + k2)."""
    path = edited(
        "0009",
        measurements=[
            "observableId|preequilibrationConditionId|simulationConditionId|time|measurement",
            "obs_a|preeq_c0|c0|1|0.7",
            "obs_a||c0|1|0.7",
            "",
            "obs_a||preeq_c0|inf|0.1",
        ],
    )
    fit = doe.fit(*doe.load_petab(path), noise="stated", starts=0)
    expected = [3 / 7 + (first - 3 / 7) * np.exp(-1.4) for first in (2 / 3, 1)]
    assert sorted(fit.predicted.ravel()) == pytest.approx(sorted([*expected, 2 / 3]), rel=1e-5)


def test_a_noise_formula_of_the_observable_a_parameter_and_a_condition(edited):
    path = edited(
        observables=[
            "observableId|observableFormula|noiseFormula",
            "obs_a|A|log(k1 + 2, 3) * A + floor0",
        ],
        conditions=["conditionId|floor0", "c0|0.1", "c1|0.3"],
        measurements=[
            "observableId|simulationConditionId|time|measurement",
            "obs_a|c0|0|0.7",
            "obs_a|c1|0|0.5",
        ],
    )
    sigmas = np.log(2.8) / np.log(3) + np.array([0.1, 0.3])
    assert evaluate(path)[1] == pytest.approx((([0.3, 0.5] / sigmas) ** 2).sum())


@pytest.mark.parametrize(
    ("scale", "prior", "penalty"),
    [
        ("lin", "normal|2;0.3", lambda a: (a - 2) ** 2 / 0.3**2),
        ("log10", "parameterScaleNormal|0.3;0.1", lambda a: (np.log10(a) - 0.3) ** 2 / 0.1**2),
        ("lin", "logNormal|0.5;0.4", lambda a: (np.log(a) - 0.5) ** 2 / 0.4**2 + 2 * np.log(a)),
        ("log10", "parameterScaleUniform|-0.1;1", lambda a: np.where(a < 10**-0.1, np.inf, 0)),
    ],
)
def test_priors(edited, scale, prior, penalty):
    path = edited(
        parameters=[
            "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate|objectivePriorType|objectivePriorParameters",
            f"a0|{scale}|0.01|10|1|1|{prior}",
        ],
        measurements=["observableId|simulationConditionId|time|measurement", "obs_a|c0|0|0.7"],
    )
    grid = np.linspace(0.01, 5, 50_000)
    best = grid[((grid - 0.7) ** 2 / 0.5**2 + penalty(grid)).argmin()]
    assert doe.fit(*doe.load_petab(path), noise="stated").values["a0"] == pytest.approx(
        best, abs=1e-3
    )


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"observables": ["observableId|observableFormula|noiseFormula", "obs_a|AA|1"]},
            "Did you mean 'A'",
        ),
        (
            {"observables": ["observableId|observableFormula|noiseFormula", "obs_a|A|B"]},
            "depends on a state",
        ),
        (
            {
                "observables": [
                    "observableId|observableFormula|noiseFormula|noiseDistribution",
                    "obs_a|A|1|laplace",
                ]
            },
            "laplace",
        ),
        ({"conditions": ["conditionId|kk1", "c0|1"]}, "Did you mean 'k1'"),
        ({"conditions": ["conditionId", "c1"]}, "Unknown condition 'c0'"),
        ({"measurements": ["observableId,simulationConditionId,time,measurement"]}, "tabs"),
    ],
)
def test_bad_problems(edited, tables, message):
    with pytest.raises(doe.InputError, match=message):
        doe.load_petab(edited(**tables))


def test_a_plan_although_the_data_leave_combinations_open():
    problem, data = doe.load_petab(
        shared("petab", "problems", "Sneyd_PNAS2002", "Sneyd_PNAS2002.yaml")
    )
    result = doe.optimize(problem, data=data, runs=3)
    assert result.fit.undetermined
    assert result.efficiency_bound > 0.99


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("sqrt(4 * A) + log10(100 * A)", 4),
        ("Abs(-A) + Max(A, 3)", 4),
        ("Time * A + Pi + 1e1 * e1", 7 + 2 + 30),
        ("pi * A + time", np.pi),
    ],
)
def test_formulas(edited, formula, expected):
    path = edited(
        observables=["observableId|observableFormula|noiseFormula", f"obs_a|{formula}|1"],
        parameters=[
            "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate",
            "a0|lin|0|9|1|1",
            *(f"{name}|lin|0|9|{value}|0" for name, value in {"Time": 7, "Pi": 2, "e1": 3}.items()),
        ],
        measurements=["observableId|simulationConditionId|time|measurement", "obs_a|c0|0|0"],
    )
    assert evaluate(path)[1] == pytest.approx(expected**2)


def test_an_observable_that_is_named_like_a_sigma_and_placeholders_in_the_noise(edited):
    path = edited(
        observables=[
            "observableId|observableFormula|noiseFormula",
            "y|A|0.5",
            "y_sigma|observableParameter1_y_sigma * A|0.1 * observableParameter1_y_sigma",
        ],
        measurements=[
            "observableId|simulationConditionId|time|measurement|observableParameters",
            "y|c0|0|2|",
            "y_sigma|c0|0|2|5",
        ],
    )
    assert evaluate(path)[1] == pytest.approx(2**2 + 6**2)


def test_what_the_preequilibration_hands_on(edited):
    """S keeps its value from the first condition, and the second sets off an event that adds 1 to A."""
    from tests.models.sbml_files import write_sbml

    path = edited(
        "0009",
        conditions=["conditionId|S|u", "first|3|1", "second|NaN|3"],
        parameters=[
            "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate",
            "k|lin|0|9|0.3|1",
        ],
        measurements=[
            "observableId|preequilibrationConditionId|simulationConditionId|time|measurement",
            "obs_a|first|second|1|0",
        ],
    )
    write_sbml(
        path.with_name("_model.xml"),
        species={"A": ("cell", 0), "S": ("cell", 1, "boundary")},
        parameters={"u": 1, "k": 1},
        reactions={"r": ({"A": 1, "S": -1}, "S - k * A")},
        events=[("u > 2", {"A": "A + 1"})],
    )
    fit = doe.fit(*doe.load_petab(path), noise="stated", starts=0)
    assert fit.predicted.item() == pytest.approx(10 + np.exp(-0.3), rel=1e-5)
