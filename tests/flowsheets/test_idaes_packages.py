"""IDAES's own property packages and flowsheets, as they are shipped."""

import importlib
import logging
import runpy

import numpy as np
import pyomo.environ as pyo
import pytest

import procdoe as doe
from tests.flowsheets.test_idaes_cases import needs_idaes
from tests.studies import assert_close_jacobians, differenced_jacobian, random_points


def with_package(name):
    from idaes.models.properties.modular_properties import GenericParameterBlock

    from flowsheets.idaes_cases.common import new_flowsheet

    package = importlib.import_module(f"idaes.models.properties.modular_properties.examples.{name}")
    m = new_flowsheet()
    m.fs.properties = GenericParameterBlock(**package.configuration)
    return m


def assert_designs(model):
    points = random_points(model, 3)
    assert_close_jacobians(model.jacobian(points), differenced_jacobian(model, points, 1e-4), 1e-5)
    result = doe.optimize(
        model, "refine", options={"screening_points": 32, "final_search_factor": 1}
    )
    assert (result.converged, result.failures) == (True, 0)


@needs_idaes
def test_a_flash_of_thirteen_hydrocarbons(capsys, monkeypatch):
    from idaes.models.properties.modular_properties.base import generic_property
    from idaes.models.unit_models import Flash

    # IDAES's own count takes two minutes here, and only guards against a model that is not square.
    monkeypatch.setattr(generic_property, "degrees_of_freedom", lambda _: 0)
    m = with_package("HC_PR")
    m.fs.flash = flash = Flash(property_package=m.fs.properties)
    for variable, value in (
        (flash.inlet.flow_mol, 1),
        (flash.inlet.temperature, 295),
        (flash.inlet.pressure, 1e5),
        (flash.inlet.mole_frac_comp, 1 / 13),
        (flash.heat_duty, 0),
        (flash.deltaP, 0),
    ):
        variable.fix(value)
    flash.initialize(outlvl=logging.ERROR)
    flash.report()
    assert "heptene" in capsys.readouterr().out
    model = doe.PyomoModel(
        m,
        [doe.Input("fs.flash.inlet.temperature[0]", 280, 305)],
        [m.fs.properties.heptene.omega, m.fs.properties.pentene.omega],
        [flash.vap_outlet.mole_frac_comp[0, name] for name in ("heptene", "pentene")],
    )
    own = pyo.value(flash.vap_outlet.mole_frac_comp[0, "heptene"])
    assert model.simulate([295])[0, 0] == pytest.approx(own, rel=1e-5)
    assert_designs(model)


@needs_idaes
def test_compressibility_around_the_critical_point():
    """Against NumPy's roots of the Peng–Robinson cubic of pure benzene."""
    m = with_package("BT_PR")
    state = m.fs.state = m.fs.properties.build_state_block([0], defined_state=True)
    one, benzene = state[0], m.fs.properties.benzene
    factors = [one.compress_fact_phase[phase] for phase in ("Liq", "Vap")]
    for variable in one.component_data_objects(pyo.Var):
        variable.fix(variable.value or 1)
    for constraint in one.component_data_objects(pyo.Constraint):
        constraint.deactivate()
    one.mole_frac_phase_comp[:, "benzene"].fix(1)
    one.mole_frac_phase_comp[:, "toluene"].fix(0)
    inputs = [(doe.Input("T", 400, 700), one.temperature), (doe.Input("P", 1e5, 1e7), one.pressure)]
    model = doe.PyomoModel(m, inputs, [benzene.omega], factors)
    reduced = np.array(
        [(t, p) for t in (0.9, 0.99, 0.999, 1.0001, 1.01) for p in (0.45, 0.93, 0.993, 1, 1.1)]
    )
    points = reduced * [benzene.temperature_crit.value, benzene.pressure_crit.value]
    omega, merged = benzene.omega.value, 0
    for (t, p), found in zip(reduced, model.simulate(points), strict=True):
        alpha = (1 + (0.37464 + 1.54226 * omega - 0.26992 * omega**2) * (1 - np.sqrt(t))) ** 2
        a, b = 0.45724 * alpha * p / t**2, 0.0778 * p / t
        roots = np.roots([1, b - 1, a - 3 * b**2 - 2 * b, b**3 + b**2 - a * b])
        real = roots[np.isreal(roots)].real
        merged += len(real) == 1
        np.testing.assert_allclose(found, [real.min(), real.max()], rtol=1e-8)
    assert 0 < merged < len(points)
    assert_close_jacobians(model.jacobian(points), differenced_jacobian(model, points), 1e-5)


@needs_idaes
@pytest.mark.parametrize("which", ["hda_with_flash", "hda_with_distillation", "tutorial"])
def test_the_hda_flowsheets(which):
    from flowsheets.idaes_cases.common import new_flowsheet

    new_flowsheet()
    folder = pytest.importorskip("idaes_examples").__path__[0] + "/notebooks/docs"
    if which == "tutorial":  # It asserts that its own solves are optimal.
        runpy.run_path(f"{folder}/tut/core/hda_flowsheet.py", run_name="__main__")
        return
    m = runpy.run_path(f"{folder}/flowsheets/hda_flowsheets_for_costing_notebook.py")[which](
        tee=False
    )
    temperature, duty = m.fs.F101.vap_outlet.temperature[0], m.fs.F101.heat_duty[0]
    model = doe.PyomoModel(
        m, [(doe.Input("T", 315, 335), temperature)], [m.fs.R101.conversion], [duty]
    )
    assert model.simulate([temperature.value]).item() == pytest.approx(duty.value, rel=1e-6)
    assert_designs(model)
