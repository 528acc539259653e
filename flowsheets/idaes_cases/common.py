"""What the IDAES studies share."""

import logging
from typing import Any

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock

import procdoe as doe

QUIET = logging.ERROR


def new_flowsheet() -> Any:
    """An empty steady-state flowsheet, with a solver for IDAES's initialisers at hand."""
    doe.register_ipopt()
    model = pyo.ConcreteModel()
    model.fs = FlowsheetBlock(dynamic=False)
    return model


def binary_feed(model: Any, port: Any, components: tuple[str, str], fraction: float) -> None:
    """Tie both mole fractions of an initialised feed to `model.fraction`, that of the first."""
    model.fraction = pyo.Var(initialize=fraction)
    model.fraction.fix()
    first, second = (port.mole_frac_comp[0, name] for name in components)
    first.unfix()
    second.unfix()
    model.first_fraction = pyo.Constraint(expr=first == model.fraction)
    model.second_fraction = pyo.Constraint(expr=second == 1 - model.fraction)


def pressure_in_bar(model: Any, port: Any) -> None:
    """Tie the pressure of an initialised feed to `model.bar`."""
    pressure = port.pressure[0]
    model.bar = pyo.Var(initialize=pressure.value / 1e5)
    model.bar.fix()
    pressure.unfix()
    model.bar_to_pascal = pyo.Constraint(expr=pressure == 1e5 * model.bar)
