"""The built-in studies. `procdoe cases` shows the first line of each docstring."""

import importlib
import importlib.util
from typing import Any

import procdoe as doe
from flowsheets import recycle_plant
from flowsheets.fed_batch import yeast_model
from flowsheets.flash import flash_model
from flowsheets.thermo import ACETONE, METHANOL, WATER

# Nominal values for planning, not fits to measured data.
METHANOL_WATER: dict[str, Any] = {"a12": -3.8, "a21": 6.6, "b12": 1337.558, "b21": -1900.0}
METHANOL_ACETONE: dict[str, Any] = {
    "a12": 4.1052,
    "a21": -4.4461,
    "b12": -1264.515,
    "b21": 1582.698,
}
FLASH_GRID = {"x_m": 101, "P": 91}  # The number of levels of each input.


def flash_methanol_water() -> doe.Problem:
    """Four NRTL parameters of methanol and water, from a flash's vapour and temperature."""
    model = flash_model(METHANOL, WATER, sigma_temperature=10, label="m", **METHANOL_WATER)
    return doe.Problem(model, grid=FLASH_GRID)


def flash_methanol_acetone() -> doe.Problem:
    """The same flash with methanol and acetone."""
    model = flash_model(METHANOL, ACETONE, sigma_temperature=0.05, label="m", **METHANOL_ACETONE)
    return doe.Problem(model, grid=FLASH_GRID)


def yeast() -> doe.Problem:
    """Four kinetic parameters of a fed-batch fermentation with eleven inputs."""
    levels = {f"u1_{piece}": 2 for piece in range(5)} | {f"u2_{piece}": 3 for piece in range(5)}
    return doe.Problem(yeast_model(), grid={"y1_0": 2, **levels})


def plant_two_rigs() -> doe.Problem:
    """A recycle plant at its least cost, predicted from a batch reactor and a still."""
    return recycle_plant.build_problem()


def idaes_flash() -> doe.Problem:
    """The methanol–water flash as an IDAES unit (needs the idaes extra)."""
    return _build_idaes_case("flash")


def idaes_recycle() -> doe.Problem:
    """Saponification kinetics in an IDAES reactor with a recycle (needs the idaes extra)."""
    return _build_idaes_case("recycle")


def idaes_column() -> doe.Problem:
    """NRTL parameters from a ten-tray IDAES column (needs the idaes extra)."""
    return _build_idaes_case("column")


def idaes_cubic_flash() -> doe.Problem:
    """Peng–Robinson parameters of benzene and toluene from an IDAES flash (needs the idaes extra)."""
    return _build_idaes_case("cubic_flash")


def idaes_two_rigs() -> doe.Problem:
    """An IDAES recycle plant, predicted from a batch reactor and a calorimeter (needs the idaes extra)."""
    return _build_idaes_case("two_rigs")


def _build_idaes_case(name: str) -> doe.Problem:
    """Build the study in the module `name` of `idaes_cases`, which imports IDAES only now."""
    if importlib.util.find_spec("idaes") is None:
        raise doe.InputError(
            f"The case idaes-{name.replace('_', '-')} needs the `idaes` extra. In procdoe's folder, run: "
            "pip install '.[idaes]'"
        )
    return importlib.import_module(f"flowsheets.idaes_cases.{name}").build_problem()
