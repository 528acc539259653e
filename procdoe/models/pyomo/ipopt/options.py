"""IPOPT's options, from all the ways in which Pyomo's users spell them."""

import contextlib
import numbers
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from procdoe.core.errors import InputError

# These belong to the AMPL interface, or to HSL's linear solvers, which CasADi does not ship.
_WITHOUT_EFFECT = ("halt_on_ampl_error", "wantsol", "solver", "linear_system_scaling", "hsllib")
_HSL = ("ma27", "ma57", "ma77", "ma86", "ma97")
_AMPL_NAMES = {"maxit": "max_iter", "outlev": "print_level"}
_USUAL_FILE = Path("ipopt.opt")


def ipopt_options(given: Mapping[str, Any], time_limit: float | None) -> dict[str, Any]:
    """As with the executable, an option file overrules the others, and OF_ options replace that file."""
    options = {name: setting for name, setting in given.items() if setting is not None}
    filed = {name[3:]: options.pop(name) for name in list(options) if name.startswith("OF_")}
    if (path := options.pop("option_file_name", None)) and filed:
        raise InputError("Give either `option_file_name` or options that start with OF_, not both.")
    if path or (path is None and not filed and _USUAL_FILE.is_file()):
        filed = _read(Path(path or _USUAL_FILE))
    usable = {
        _AMPL_NAMES.get(name, name): _plain(setting)
        for name, setting in (options | filed).items()
        if name not in _WITHOUT_EFFECT and not name.startswith(_HSL)
    }
    if str(usable.get("linear_solver")).lower() in _HSL:
        usable["linear_solver"] = "mumps"
    if time_limit is not None:
        usable["max_wall_time"] = max(float(time_limit), 1e-9)
    return usable | {"option_file_name": ""}


def _read(path: Path) -> dict[str, str]:
    try:
        words = shlex.split(path.read_text(encoding="utf-8-sig"), comments=True)
        return dict(zip(words[::2], words[1::2], strict=True))
    except (OSError, ValueError) as error:
        raise InputError(
            f"IPOPT's option file {path} must hold pairs of a name and a value: {error}"
        ) from error


def _plain(setting: Any) -> Any:
    if isinstance(setting, bool):
        return "yes" if setting else "no"
    if isinstance(setting, numbers.Real):
        return int(setting) if isinstance(setting, numbers.Integral) else float(setting)
    text = str(setting).strip("\"' ")
    for kind in (int, float) if any(map(str.isdigit, text)) else ():
        with contextlib.suppress(ValueError):
            return kind(text.lower().replace("d", "e"))  # IPOPT also reads Fortran's 1d-8.
    return text
