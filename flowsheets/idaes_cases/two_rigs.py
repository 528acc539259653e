"""The saponification flowsheet as a plant, and two laboratory rigs that measure its parameters.

A dilute batch reactor gives the kinetics, and a calorimeter the heat of reaction. The plant is
adiabatic and its feed is concentrated, so the heat speeds up the reaction. All feeds hold as much
ethyl acetate as NaOH.
"""

from typing import Any

import casadi as ca

import procdoe as doe
from flowsheets.idaes_cases.recycle import build_flowsheet
from flowsheets.thermo import GAS_CONSTANT

# A is a thousandth of IDAES's default, with which a batch would be over within a second.
_FACTOR = doe.Parameter("A", 3132.0, unit="m³/(mol s)", log=True)
_ENERGY = doe.Parameter("E", 43000.0, unit="J/mol", lower=0)
_HEAT = doe.Parameter("dH", -49000.0, unit="J/mol")
_HEAT_CAPACITY = 55388 * 75.327  # J/(m³ K), as in IDAES's property package


def build_problem() -> doe.Problem:
    """Build the study of the product's NaOH and temperature, with a cold feed and with a warm one."""
    rigs = [
        doe.Rig("reactor", build_batch_reactor(), cost=200),
        doe.Rig("calorimeter", build_calorimeter(), cost=300),
    ]
    points = {"flow": [1e-3, 2e-3], "T_feed": [299.0, 309.0]}
    goal = doe.Predictions(build_plant(), at=points, tolerances={"NaOH": 3, "T": 0.1})
    return doe.Problem(rigs, goal)


def build_batch_reactor() -> doe.ExplicitModel:
    """Build the batch reactor, which holds NaOH of the concentration `c0` at `T` for the time `t`."""
    return doe.ExplicitModel(
        _compute_batch_concentration,
        inputs=[
            doe.Input("T", 293, 323, "K"),
            doe.Input("t", 60, 1800, "s"),
            doe.Input("c0", 10, 50, "mol/m³"),
        ],
        parameters=[_FACTOR, _ENERGY],
        outputs=[doe.Output("NaOH", 0.3, "mol/m³")],
    )


def build_calorimeter() -> doe.ExplicitModel:
    """Build the adiabatic calorimeter, in which NaOH of the concentration `c0` reacts completely."""
    return doe.ExplicitModel(
        lambda x, p: {"rise": -p["dH"] * x["c0"] / _HEAT_CAPACITY},
        inputs=[doe.Input("c0", 100, 1000, "mol/m³")],
        parameters=[_HEAT],
        outputs=[doe.Output("rise", 0.1, "K")],
    )


def build_plant() -> doe.PyomoModel:
    """Build the plant: a tube of 50 litres, half of whose outflow is recycled, with a feed of 1 mol/l."""
    m = build_flowsheet()
    feed = m.fs.mixer.feed
    product = m.fs.splitter.product
    reactions = m.fs.reactions
    feed.conc_mol_comp[0, "NaOH"].fix(1000)
    feed.conc_mol_comp[0, "EthylAcetate"].fix(1000)
    m.fs.reactor.length.fix(50)  # m, with a cross-section of 10 cm²
    return doe.PyomoModel(
        m,
        inputs=[
            (doe.Input("flow", 5e-4, 3e-3, "m³/s"), feed.flow_vol[0]),
            (doe.Input("T_feed", 299, 309, "K"), feed.temperature[0]),
        ],
        parameters=[
            (_FACTOR, reactions.arrhenius),
            (_ENERGY, reactions.energy_activation),
            (_HEAT, reactions.dh_rxn["R1"]),
        ],
        outputs=[
            (doe.Output("NaOH", unit="mol/m³"), product.conc_mol_comp[0, "NaOH"]),
            (doe.Output("T", unit="K"), product.temperature[0]),
        ],
    )


def _compute_batch_concentration(x: Any, p: Any) -> dict[str, Any]:
    """Return the NaOH that is left by a second-order reaction with equal concentrations."""
    k = p["A"] * ca.exp(-p["E"] / (GAS_CONSTANT * x["T"]))
    return {"NaOH": x["c0"] / (1 + k * x["c0"] * x["t"])}
