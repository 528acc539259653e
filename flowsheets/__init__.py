"""Process models and their thermodynamics, built on procdoe's public API.

The names below are public. The built-in studies come from `procdoe.load_problem`.
"""

from flowsheets.fed_batch import yeast_model
from flowsheets.flash import flash_model
from flowsheets.thermo import ACETONE, METHANOL, WATER, Component, VapourPressure, nrtl

__all__ = [
    "ACETONE",
    "METHANOL",
    "WATER",
    "Component",
    "VapourPressure",
    "flash_model",
    "nrtl",
    "yeast_model",
]
