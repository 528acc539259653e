import json
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import procdoe as doe
from tests.models.test_pyomo import pyomo_enzyme, wrap
from tests.studies import enzyme, rate, series

POINTS = np.linspace(0.5, 2, 300)
MODELS = {
    "lambda": lambda: enzyme(
        lambda x, p: {"rate": p["vmax"] * x["s"] / (p["km"] + x["s"])}, doe.BlackBoxModel
    ),
    "timeout": lambda: enzyme(
        lambda x, p: {"rate": p["vmax"] * x["s"] / (p["km"] + x["s"])},
        doe.BlackBoxModel,
        timeout=60,
    ),
    "pyomo": lambda: wrap(pyomo_enzyme()),
    "dynamic": series,
}
STUDY_WITH_A_HELPER = """
from formulas_for_workers import saturation
import procdoe as doe
print("chatter")

def rate(x, p):
    print("more chatter")
    return {"rate": p["vmax"] * saturation(x["s"], p["km"])}

parameters = [doe.Parameter("vmax", 2), doe.Parameter("km", 1.5)]
model = doe.BlackBoxModel(rate, [doe.Input("s", 0, 10)], parameters, [doe.Output("rate")])
problem = doe.Problem(model)
"""


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as connected:
        yield connected


def assert_same_design(model, workers, points=POINTS):
    alone, shared = (
        doe.optimize(model, candidates=points, method="ybt", workers=w) for w in (None, workers)
    )
    np.testing.assert_array_equal(alone.design.points, shared.design.points)
    assert (alone.log10_det, alone.evaluations) == (shared.log10_det, shared.evaluations)


@pytest.mark.parametrize("name", ["lambda", "pyomo", "dynamic"])
def test_local_workers_give_the_same_design(name):
    assert_same_design(MODELS[name](), 2)


def test_any_executor_will_do():
    with ThreadPoolExecutor(2) as executor:
        assert_same_design(MODELS["lambda"](), executor)


def test_a_crashing_worker_costs_only_the_point_that_crashed_it():
    model = enzyme(lambda x, p: os._exit(1) if x["s"] == 10 else rate(x, p), doe.BlackBoxModel)
    result = doe.optimize(model, candidates=[1, 3, 8, 10], workers=2)
    assert (result.failures, result.design.points.ravel().tolist()) == (1, [1, 8])


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_cluster_gives_the_same_design(name, client):
    assert_same_design(MODELS[name](), client)


@pytest.mark.slow
def test_a_dask_worker_that_dies_loses_nothing(client, tmp_path):
    def mortal(x, p):
        if x["s"] == 5 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return rate(x, p)

    result = doe.optimize(
        enzyme(mortal, doe.BlackBoxModel), candidates=np.arange(1, 11), workers=client
    )
    assert (tmp_path / "died").exists()
    assert (result.failures, result.evaluations, result.design.points.ravel().tolist()) == (
        0,
        10,
        [1, 10],
    )


@pytest.mark.parametrize(
    "remote", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["local", "cluster"]
)
def test_a_study_file_and_its_helper_reach_the_workers(remote, request, study, python):
    workers = request.getfixturevalue("client").scheduler.address if remote else 2
    study("def saturation(s, km):\n    return s / (km + s)\n", "formulas_for_workers.py")
    printed = python(
        "-m", "procdoe", "design", study(STUDY_WITH_A_HELPER), "--workers", workers, "--json"
    )
    assert [row["inputs"]["s"] for row in json.loads(printed)["design"]] == pytest.approx(
        [1.154, 10], rel=0.05
    )
