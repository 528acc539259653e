"""Measure everything in one run, and rewrite the figures in docs/benchmarks.md."""

import argparse
import itertools
import os
import platform
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import casadi
import numpy

from benchmarks import discrimination, efficiency, flowsheet_models, scaling, speed
from benchmarks.timing import Figure

_PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
_TABLES = {
    "speed": (
        speed.yeast,
        speed.stiff,
        speed.start_up,
        speed.grid_solver,
        flowsheet_models.reactor,
        flowsheet_models.column,
        flowsheet_models.heater,
    ),
    "scaling": (scaling.grid_memory, scaling.fitting, scaling.workers),
    "designs": (efficiency.refine, efficiency.frugal_methods),
    "rivals": (discrimination.campaigns,),
}
_PARTS = {part.__name__: part for parts in _TABLES.values() for part in parts}


def _markdown(table: list[list[str]]) -> str:
    header, *rows = table
    return "\n".join(map(_line, (header, ["---"] * len(header), *rows)))


def _line(row: list[str]) -> str:
    return f"| {' | '.join(row)} |"


def _measured(parts: Iterable[Callable[[], Iterator[Figure]]]) -> list[list[str]]:
    """Targets are for those who change the code, so only the terminal shows them."""
    table = [["What", "Measured"]]
    for figure in itertools.chain.from_iterable(part() for part in parts):
        print(figure, flush=True)
        table.append([figure.what, figure.measured.replace("%", " %")])
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_PARTS, help="only print these parts")
    if only := parser.parse_args().only:
        _measured(_PARTS[name] for name in only)
        return
    _rewrite(
        "machine",
        f"Measured on {os.cpu_count()} cores ({platform.system()}, {platform.machine()}) with Python "
        f"{platform.python_version()}, CasADi {casadi.__version__} and NumPy {numpy.__version__}.",
    )
    for name, parts in _TABLES.items():
        _rewrite(name, _markdown(_measured(parts)))
    _rewrite("curves", _markdown(efficiency.curve_table()))
    efficiency.draw_curves(_PAGE.with_name("efficiency.png"))
    _rewrite("ada-gpr", _markdown(efficiency.ada_gpr_table()))


def _rewrite(section: str, text: str) -> None:
    page = _PAGE.read_text(encoding="utf-8")
    before, _, after = re.split(rf"(?s)(<!-- {section} -->.*?<!-- end -->)", page)
    _PAGE.write_text(f"{before}<!-- {section} -->\n{text}\n<!-- end -->{after}", encoding="utf-8")


if __name__ == "__main__":
    main()
