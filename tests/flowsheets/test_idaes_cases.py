import importlib.util

import numpy as np
import pytest

import procdoe as doe
from tests.studies import assert_close_jacobians, differenced_jacobian, random_points


def needs_idaes(test):
    return pytest.mark.slow(
        pytest.mark.skipif(
            importlib.util.find_spec("idaes") is None, reason="needs the idaes extra"
        )(test)
    )


def test_without_the_extra_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(doe.InputError, match=r"pip install '\.\[idaes\]'"):
        doe.load_problem("idaes-flash")


@needs_idaes
def test_the_benzene_toluene_flash():
    from examples.idaes_flowsheet import model

    point = [[368, 101_325]]
    np.testing.assert_allclose(model.simulate(point)[0], [0.410501, 0.632687], atol=1e-5)
    np.testing.assert_allclose(
        model.jacobian(point)[0], [[-0.294997, -0.324950], [-0.238086, -0.262762]], atol=1e-5
    )


@needs_idaes
def test_an_initializer_class_runs_on_pip_alone():
    from idaes.core.initialization import InitializationStatus
    from idaes.models.unit_models import Flash

    from flowsheets.idaes_cases.column import add_benzene_toluene
    from flowsheets.idaes_cases.common import new_flowsheet

    m = new_flowsheet()
    m.fs.flash = flash = Flash(property_package=add_benzene_toluene(m.fs))
    for variable, value in [
        (flash.inlet.flow_mol, 1),
        (flash.inlet.temperature, 368),
        (flash.inlet.pressure, 101_325),
    ]:
        variable.fix(value)
    flash.inlet.mole_frac_comp.fix(0.5)
    flash.heat_duty.fix(0)
    flash.deltaP.fix(0)
    assert flash.default_initializer().initialize(flash) == InitializationStatus.Ok
    assert flash.liq_outlet.mole_frac_comp[0, "benzene"].expr() == pytest.approx(0.410501, abs=1e-5)


@needs_idaes
def test_the_idaes_flash_agrees_with_the_casadi_flash(case):
    theirs, ours = case("idaes-flash").model, case("flash-methanol-water").model
    points = random_points(theirs, 200)
    np.testing.assert_allclose(theirs.simulate(points), ours.simulate(points), rtol=1e-8)
    assert_close_jacobians(theirs.jacobian(points), ours.jacobian(points), 1e-8)


@needs_idaes
@pytest.mark.parametrize(
    "name", ["idaes-flash", "idaes-cubic-flash", "idaes-recycle", "idaes-column"]
)
def test_each_case_agrees_with_differences_and_can_be_designed(case, name):
    model = case(name).model
    points = random_points(model, 3)
    assert_close_jacobians(model.jacobian(points), differenced_jacobian(model, points, 1e-4), 1e-5)
    light = (
        {"screening_points": 32, "starts": 4, "final_search_factor": 1}
        if name == "idaes-column"
        else {}
    )
    result = doe.optimize(case(name), "refine", options=light)
    assert (result.converged, result.failures) == (True, 0)
    if name != "idaes-column":
        return
    response = model._backend.compute_response(
        random_points(model, 200, 1), np.array([p.value for p in model.parameters])
    )
    assert not response.failures
    for variable in model._backend.state_names():
        values = model._backend.state_range(variable, response.solver_state)[0]
        if "flow_mol" in variable or "mole_frac" in variable:
            assert values.min() > -1e-6, variable
        if "mole_frac" in variable:
            assert values.max() < 1 + 1e-6, variable
    assert (response.outputs[:, 0] > response.outputs[:, 1]).all(), "benzene must leave at the top"


@needs_idaes
def test_a_design_keeps_a_measured_vapour_present():
    from idaes.models.unit_models import Flash

    from flowsheets.idaes_cases.column import add_benzene_toluene
    from flowsheets.idaes_cases.common import fix_feed, new_flowsheet

    m = new_flowsheet()
    m.fs.flash = flash = Flash(property_package=add_benzene_toluene(m.fs))
    fix_feed(flash.inlet, flow=1, temperature=368, pressure=101325)
    flash.heat_duty.fix(0)
    flash.deltaP.fix(0)
    flash.initialize()
    state = flash.control_volume.properties_out[0]

    def build(output):
        temperature = (doe.Input("T", 340, 371, "K"), flash.inlet.temperature[0])
        tau = m.fs.properties.tau["benzene", "toluene"]
        return doe.PyomoModel(m, [temperature], [tau], [(doe.Output("y", 0.002), output)])

    vapour = build(state.flow_mol_phase["Vap"])
    for output in (
        flash.vap_outlet.mole_frac_comp[0, "benzene"],
        state.mole_frac_phase_comp["Vap", "toluene"],
    ):
        cold = doe.Problem(build(output), constraints=[doe.Constraint(lambda x: x["T"], upper=366)])
        assert vapour.simulate(doe.optimize(cold, runs=2).design.points).min() > 0.019
        with pytest.raises(doe.InfeasibleError):
            doe.optimize(doe.Problem(build(output), candidates=[345, 355]))
