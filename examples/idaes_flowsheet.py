"""At which feeds should I run my IDAES flash to learn its NRTL parameters?

Needs the `idaes` extra.
"""

import logging

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
from idaes.models.unit_models import Flash

import procdoe as doe

doe.register_ipopt()  # IDAES's initialisers then run without an ipopt executable.

m = pyo.ConcreteModel()
m.fs = FlowsheetBlock(dynamic=False)
m.fs.properties = properties = BTXParameterBlock(
    valid_phase=("Liq", "Vap"), activity_coeff_model="NRTL"
)
properties.alpha.fix(0.3)
properties.tau.fix(0)
properties.tau["benzene", "toluene"].fix(0.169)
properties.tau["toluene", "benzene"].fix(-0.1559)
m.fs.flash = flash = Flash(property_package=properties)
flash.inlet.flow_mol.fix(1)
flash.inlet.temperature.fix(368)
flash.inlet.pressure.fix(101_325)
flash.inlet.mole_frac_comp[0, :].fix(0.5)
flash.heat_duty.fix(0)
flash.deltaP.fix(0)
flash.initialize(outlvl=logging.ERROR)

# The smooth flash reports a composition even for a phase that is absent, so demand both phases.
outlet = flash.control_volume.properties_out[0]
m.two_phases = pyo.Constraint(expr=(0.05, outlet.flow_mol_phase["Vap"], 0.95))

model = doe.PyomoModel(
    m,
    inputs=[
        (doe.Input("T", 355, 385, "K"), flash.inlet.temperature[0]),
        (doe.Input("P", 80_000, 150_000, "Pa"), flash.inlet.pressure[0]),
    ],
    parameters=[properties.tau["benzene", "toluene"], properties.tau["toluene", "benzene"]],
    outputs=[
        (doe.Output("x_benzene", 0.002), outlet.mole_frac_phase_comp["Liq", "benzene"]),
        (doe.Output("y_benzene", 0.002), outlet.mole_frac_phase_comp["Vap", "benzene"]),
    ],
)
problem = doe.Problem(model)

if __name__ == "__main__":
    result = doe.optimize(problem, runs=6)
    print(result)
    print(result.design.to_frame())
