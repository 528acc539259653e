"""Benzene and toluene under pressure, in IDAES's stock Flash with its Peng–Robinson package."""

import pyomo.environ as pyo
from idaes.models.properties.modular_properties import GenericParameterBlock
from idaes.models.properties.modular_properties.examples.BT_PR import configuration
from idaes.models.unit_models import Flash

import procdoe as doe
from flowsheets.idaes_cases.common import QUIET, binary_feed, new_flowsheet, pressure_in_bar

_PAIR = ("benzene", "toluene")


def build_problem() -> doe.Problem:
    m = new_flowsheet()
    m.fs.properties = properties = GenericParameterBlock(**configuration)
    m.fs.flash = flash = Flash(property_package=properties)
    flash.inlet.flow_mol.fix(1)
    flash.inlet.temperature.fix(368)
    flash.inlet.pressure.fix(101325)
    flash.inlet.mole_frac_comp[0, :].fix(0.5)
    flash.deltaP.fix(0)
    flash.heat_duty.fix(0)
    flash.initialize(outlvl=QUIET)

    # With half of the feed boiled off, both phases exist wherever the design goes.
    flash.heat_duty.unfix()
    m.boiled = pyo.Constraint(expr=flash.vap_outlet.flow_mol[0] == 0.5 * flash.inlet.flow_mol[0])
    binary_feed(m, flash.inlet, _PAIR, 0.5)
    pressure_in_bar(m, flash.inlet)
    properties.PR_kappa[_PAIR[::-1]].unfix()
    m.symmetric = pyo.Constraint(
        expr=properties.PR_kappa[_PAIR[::-1]] == properties.PR_kappa[_PAIR]
    )

    model = doe.PyomoModel(
        m,
        inputs=[
            (doe.Input("z_b", 0.05, 0.95, "mol/mol"), m.fraction),
            (doe.Input("P", 0.5, 10, "bar"), m.bar),
        ],
        parameters=[
            (doe.Parameter("kappa", 0, scale=0.01), properties.PR_kappa[_PAIR]),
            *(
                (doe.Parameter(f"omega_{name[0]}", omega.value), omega)
                for name in _PAIR
                for omega in [properties.get_component(name).omega]
            ),
        ],
        outputs=[
            (doe.Output("y_b", 0.002, "mol/mol"), flash.vap_outlet.mole_frac_comp[0, "benzene"]),
            (doe.Output("T", 0.1, "K"), flash.vap_outlet.temperature[0]),
        ],
    )
    return doe.Problem(model)
