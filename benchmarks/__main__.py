"""Measure every target in one run, and rewrite the figures in docs/benchmarks.md."""

import argparse
import os
import platform
import re
from pathlib import Path

import casadi
import numpy

from benchmarks import efficiency, flowsheet_models, scaling, speed

_PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
_PARTS = {
    part.__name__: part
    for part in (
        speed.yeast,
        speed.start_up,
        speed.grid_solver,
        scaling.grid_memory,
        scaling.fitting,
        scaling.workers,
        flowsheet_models.reactor,
        flowsheet_models.column,
        efficiency.refine,
        efficiency.frugal_methods,
    )
}


def _markdown(table: list[list[str]]) -> str:
    header, *rows = table
    return "\n".join(map(_line, (header, ["---"] * len(header), *rows)))


def _line(row: list[str]) -> str:
    return f"| {' | '.join(row)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=_PARTS, help="measure and rewrite only these parts"
    )
    only = parser.parse_args().only
    targets = [["What", "Target", "Measured", "Met"]]
    for name in only or _PARTS:
        for figure in _PARTS[name]():
            verdict = "" if figure.met is None else "yes" if figure.met else "**no**"
            targets.append(
                [figure.what, figure.target, figure.measured.replace("%", " %"), verdict]
            )
            print(" | ".join(targets[-1]), flush=True)
    page = _PAGE.read_text(encoding="utf-8")
    if only:
        fresh = {row[0]: _line(row) for row in targets}
        lines = [
            fresh.get(line.removeprefix("| ").partition(" | ")[0], line)
            for line in page.split("\n")
        ]
        _PAGE.write_text("\n".join(lines), encoding="utf-8")
        return
    sections = {
        "machine": (
            f"Measured on {os.cpu_count()} cores ({platform.system()}, {platform.machine()}) with Python "
            f"{platform.python_version()}, CasADi {casadi.__version__} and NumPy {numpy.__version__}."
        ),
        "targets": _markdown(targets),
        "curves": _markdown(efficiency.curve_table()),
        "ada-gpr": _markdown(efficiency.ada_gpr_table()),
    }
    efficiency.draw_curves(_PAGE.with_name("efficiency.png"))
    for name, text in sections.items():
        before, _, after = re.split(rf"(?s)(<!-- {name} -->.*?<!-- end -->)", page)
        page = f"{before}<!-- {name} -->\n{text}\n<!-- end -->{after}"
    _PAGE.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
