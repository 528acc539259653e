"""Saving what `procdoe reproduce` found."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from procdoe.files.atomic import write_atomically
from procdoe.files.records import build_design_rows, build_record, to_json
from procdoe.paper.reproduction import Reproduction
from procdoe.paper.toy_steps import record_toy_steps

_REPRODUCTION_FORMAT = 1  # The version of reproduction.json.


def build_reproduction_record(reproductions: Sequence[Reproduction]) -> dict[str, Any]:
    """Return the content of reproduction.json, with an entry for each case and method."""
    keys = (
        "method",
        "log10_det",
        "efficiency_bound",
        "status",
        "iterations",
        "evaluations",
        "seconds",
        "design",
    )
    rows = [
        {
            "case": item.case,
            **{key: value for key, value in build_record(item.ours).items() if key in keys},
            "efficiency": item.efficiency(item.ours.log10_det),
            "published": {
                "log10_det": item.published_log10_det,
                "efficiency": item.efficiency(item.published_log10_det),
                "design": build_design_rows(item.published),
            },
        }
        for item in reproductions
    ]
    return {"format": _REPRODUCTION_FORMAT, "kind": "reproduction", "comparisons": rows}


def save_reproductions(reproductions: Sequence[Reproduction], folder: Path) -> list[Path]:
    """Write a figure for each case, one of ADA-GPR's steps, and reproduction.json. Return the paths."""
    # matplotlib is slow to import, and the command line imports this module at its start.
    from procdoe.paper.figures import draw_reproductions, draw_toy_steps
    from procdoe.report.canvas import render_png

    figures = {
        case: draw_reproductions([item for item in reproductions if item.case == case])
        for case in dict.fromkeys(item.case for item in reproductions)
    }
    figures["ada-gpr-steps"] = draw_toy_steps(record_toy_steps())
    contents = {f"{name}.png": render_png(figure) for name, figure in figures.items()}
    contents["reproduction.json"] = to_json(build_reproduction_record(reproductions)).encode()
    return [write_atomically(folder / name, content) for name, content in contents.items()]
