"""Process models and their thermodynamics, built on procdoe's public API.

A `Mixture` gives the rigs of a property laboratory, a flash and a column. `reactor_model` builds an
ideal reactor from a reaction scheme. Each of these is an ordinary procdoe model. The names in `__all__`
are public. The built-in studies come from `procdoe.load_problem`.
"""

from flowsheets.activity import nrtl, uniquac, wilson
from flowsheets.fed_batch import yeast_model
from flowsheets.flash import flash_model
from flowsheets.mixtures.binaries import tabulated_binaries
from flowsheets.mixtures.diagrams import phase_diagram
from flowsheets.mixtures.liquid_rigs import (
    excess_enthalpy_model,
    infinite_dilution_model,
    tie_line_model,
)
from flowsheets.mixtures.mixture import Mixture
from flowsheets.mixtures.parameter_table import parameter_table
from flowsheets.mixtures.plants import column_plant, flash_plant
from flowsheets.mixtures.still import mixture_model
from flowsheets.reactors.model import reactor_model
from flowsheets.substances import component
from flowsheets.thermo import ACETONE, METHANOL, WATER, Component, VapourPressure

__all__ = [
    "ACETONE",
    "METHANOL",
    "WATER",
    "Component",
    "Mixture",
    "VapourPressure",
    "column_plant",
    "component",
    "excess_enthalpy_model",
    "flash_model",
    "flash_plant",
    "infinite_dilution_model",
    "mixture_model",
    "nrtl",
    "parameter_table",
    "phase_diagram",
    "reactor_model",
    "tabulated_binaries",
    "tie_line_model",
    "uniquac",
    "wilson",
    "yeast_model",
]
