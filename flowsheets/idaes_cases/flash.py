"""The methanol–water flash of the paper, in IDAES's stock Flash unit."""

import pyomo.environ as pyo
from idaes.models.unit_models import Flash

import procdoe as doe
from flowsheets.cases import METHANOL_WATER
from flowsheets.idaes_cases.common import QUIET, binary_feed, new_flowsheet, pressure_in_bar
from flowsheets.idaes_cases.properties import parameter_block
from flowsheets.thermo import REFERENCE_TEMPERATURE, ZERO_CELSIUS

_VAPOUR_FRACTION = 1e-6


def build_problem() -> doe.Problem:
    m = new_flowsheet()
    m.fs.properties = properties = parameter_block()
    for name, value in METHANOL_WATER.items():
        properties.component(name).fix(value)
    m.fs.flash = flash = Flash(property_package=properties)
    flash.inlet.flow_mol.fix(1)
    flash.inlet.temperature.fix(REFERENCE_TEMPERATURE)
    flash.inlet.pressure.fix(2e5)
    flash.inlet.mole_frac_comp[0, :].fix(0.5)
    flash.deltaP.fix(0)
    flash.heat_duty.fix(7000)
    flash.initialize(outlvl=QUIET)

    # The smooth flash reports a composition even for a phase that is absent. With the vapour
    # fraction given, both phases exist, and the outlet is at its equilibrium temperature.
    state = flash.control_volume.properties_out[0]
    flash.heat_duty.unfix()
    state._teq_constraint.deactivate()  # noqa: SLF001 (IDAES gives it no public name.)
    equilibrium = state._temperature_equilibrium  # noqa: SLF001 (Nor this one.)
    m.saturated = pyo.Constraint(expr=equilibrium == state.temperature)
    m.boiled = pyo.Constraint(expr=state.flow_mol_phase["Vap"] == _VAPOUR_FRACTION * state.flow_mol)
    binary_feed(m, flash.inlet, ("methanol", "water"), 0.5)
    pressure_in_bar(m, flash.inlet)
    m.celsius = pyo.Expression(expr=state.temperature - ZERO_CELSIUS)

    model = doe.PyomoModel(
        m,
        # IDAES's phase split is singular for a pure component.
        inputs=[
            (doe.Input("x_m", 0.01, 0.99, "mol/mol"), m.fraction),
            (doe.Input("P", 0.5, 5, "bar"), m.bar),
        ],
        parameters=[
            (
                doe.Parameter(name, value, unit="K" * name.startswith("b")),
                properties.component(name),
            )
            for name, value in METHANOL_WATER.items()
        ],
        outputs=[
            (doe.Output("y_m", 0.01, "mol/mol"), state.mole_frac_phase_comp["Vap", "methanol"]),
            (doe.Output("T", 10, "°C"), m.celsius),
        ],
    )
    return doe.Problem(model, grid={"x_m": 99, "P": 91})
