"""Saving, loading and drawing results."""

from pathlib import Path
from typing import TYPE_CHECKING

from procdoe.core.aliases import FilePath
from procdoe.core.errors import InputError
from procdoe.estimation.fit import Fit
from procdoe.files.atomic import write_atomically
from procdoe.files.records import read_record, record_of, to_json
from procdoe.files.run_sheet import write_run_sheets
from procdoe.models.spec import Timeline
from procdoe.planning.result import Result
from procdoe.planning.verifying import study_behind, with_even_map
from procdoe.problem.problem import Problem, study_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def save(result: Result | Fit, folder: FilePath, problem: Problem | None = None) -> list[Path]:
    """Write `result.json` or `fit.json`, the run sheets if runs were planned, and `report.html`.

    With `problem`, the report has a finer map, and a dynamic model's trajectories. A run sheet
    that may hold results is never overwritten; the new one gets another name. Returns the paths.
    """
    from procdoe.report.page import render_page

    folder, drawn = Path(folder), _for_drawing(result, problem)
    name = "fit.json" if isinstance(result, Fit) else "result.json"
    paths = [write_atomically(folder / name, to_json(record_of(result)).encode())]
    if isinstance(result, Result) and result.design.runs is not None:
        paths += write_run_sheets(result, folder)
    # A fit that is saved beside a design must not replace the design's report.
    beside_design = isinstance(result, Fit) and (folder / "result.json").exists()
    page = folder / ("fit-report.html" if beside_design else "report.html")
    return [*paths, write_atomically(page, render_page(*drawn).encode())]


def load_result(path: FilePath) -> Result:
    """From a `result.json`, or from the folder that holds one."""
    loaded = _load(Path(path), "result.json")
    if not isinstance(loaded, Result):
        raise InputError(f"{path} holds a fit. Use procdoe.load_fit.")
    return loaded


def load_fit(path: FilePath) -> Fit:
    """From a `fit.json`, or from the folder that holds one."""
    loaded = _load(Path(path), "fit.json")
    if not isinstance(loaded, Fit):
        raise InputError(
            f"{path} holds a design. Use procdoe.load_result, whose result has a `fit`."
        )
    return loaded


def figures(result: Result | Fit, problem: Problem | None = None) -> "dict[str, Figure]":
    """The report's figures by name. Those of a dynamic model need its `problem`."""
    from procdoe.report.gallery import gallery

    return {item.name: item.figure for item in gallery(*_for_drawing(result, problem))}


def _load(path: Path, usual_name: str) -> Result | Fit:
    return read_record(path / usual_name if path.is_dir() else path)


def _for_drawing(
    result: Result | Fit, problem: Problem | None
) -> tuple[Result | Fit, Timeline | None]:
    if not isinstance(result, Result | Fit):
        raise InputError(f"Expected a Result or a Fit, but got {type(result).__name__}.")
    if problem is None or isinstance(result, Fit):
        return result, None
    study = study_behind(result, study_of(problem))
    return with_even_map(study, result), study.model.timeline()
