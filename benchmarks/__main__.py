"""Run the benchmarks, and rewrite their figures in docs/benchmarks.md."""

import argparse
import os
import platform
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import casadi
import numpy

from benchmarks import (
    coverage,
    discrimination,
    efficiency,
    flowsheet_models,
    petab_problems,
    plants,
    reliability,
    scaling,
    speed,
    wrong_guesses,
)
from benchmarks.timing import Figure

Part = Callable[[], Iterator[Figure]]
_PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
# The page's tables of figures, with the parts that measure their rows.
_TABLES: dict[str, tuple[Part, ...]] = {
    "speed": (
        speed.yeast,
        speed.stiff,
        speed.start_up,
        speed.grid_solver,
        flowsheet_models.reactor,
        flowsheet_models.column,
        flowsheet_models.heater,
    ),
    "scaling": (scaling.grid_memory, scaling.fitting, scaling.spectra, scaling.workers),
    "petab": (petab_problems.petab,),
    "designs": (efficiency.refine, efficiency.frugal_methods),
    "plants": (plants.rig_speed, plants.plant_money, plants.plant_intervals),
    "guesses": (wrong_guesses.wrong_guesses,),
    "rivals": (discrimination.campaigns,),
    "coverage": (coverage.noise_kinds, coverage.intervals, coverage.closed_loops),
    "reliability": (
        reliability.random_curves,
        reliability.random_features,
        reliability.random_dynamics,
        reliability.robust_yeast,
        reliability.endurance,
    ),
}
_PARTS = [part.__name__ for parts in _TABLES.values() for part in parts] + ["curves", "ada-gpr"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_PARTS, help="run only these parts")
    chosen = parser.parse_args().only or _PARTS
    if chosen == _PARTS:
        _write_section("machine", _describe_machine())
    for section, parts in _TABLES.items():
        wanted = [part for part in parts if part.__name__ in chosen]
        if wanted:
            # A whole table starts afresh, so that it loses the rows which no part measures any more.
            kept = _read_figures(section) if len(wanted) < len(parts) else {}
            figures = kept | _measure_figures(wanted)
            _write_table(section, [["What", "Measured"], *map(list, figures.items())])
    if "curves" in chosen:
        _write_table("curves", efficiency.curve_table())
        efficiency.draw_curves(_PAGE.with_name("efficiency.png"))
    if "ada-gpr" in chosen:
        _write_table("ada-gpr", efficiency.ada_gpr_table())


def _describe_machine() -> str:
    return (
        f"Measured on {os.cpu_count()} cores ({platform.system()}, {platform.machine()}) with Python "
        f"{platform.python_version()}, CasADi {casadi.__version__} and NumPy {numpy.__version__}."
    )


def _measure_figures(parts: Iterable[Part]) -> dict[str, str]:
    """Run the parts. Targets are for those who change the code, so only the terminal shows them."""
    figures = {}
    for part in parts:
        for figure in part():
            print(figure, flush=True)
            figures[figure.what] = figure.measured.replace("%", " %")
    return figures


def _split_page(section: str) -> list[str]:
    """Return the page's text before a section, within it, and after it."""
    page = _PAGE.read_text(encoding="utf-8")
    return re.split(rf"(?s)<!-- {section} -->\n(.*?)<!-- end -->", page)


def _read_figures(section: str) -> dict[str, str]:
    rows = _split_page(section)[1].splitlines()[2:]
    return dict(row.strip("| ").split(" | ") for row in rows)


def _write_table(section: str, table: list[list[str]]) -> None:
    header, *rows = table
    lines = (f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
    _write_section(section, "\n".join(lines))


def _write_section(section: str, text: str) -> None:
    before, _, after = _split_page(section)
    _PAGE.write_text(f"{before}<!-- {section} -->\n{text}\n<!-- end -->{after}", encoding="utf-8")


if __name__ == "__main__":
    main()
