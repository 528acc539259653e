"""Saving, loading and drawing results."""

from pathlib import Path
from typing import TYPE_CHECKING

from procdoe.core.aliases import FilePath
from procdoe.core.errors import InputError
from procdoe.estimation.curves import Curves, fitted_curves
from procdoe.estimation.fit import Fit
from procdoe.files.atomic import write_together
from procdoe.files.records import read_record, record_of, to_json
from procdoe.files.run_sheet import run_sheet_changes
from procdoe.models.spec import Timeline
from procdoe.planning.result import Result
from procdoe.planning.verifying import study_behind, with_even_map
from procdoe.problem.problem import Problem, fitted_part, study_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def save(result: Result | Fit, folder: FilePath, problem: Problem | None = None) -> list[Path]:
    """Write `result.json` or `fit.json`, the run sheets if runs were planned, and `report.html`.

    With `problem`, the report has a finer map, a dynamic model's trajectories, and a fit's curves.
    A run sheet that was edited in any way is never replaced; the new one gets another name, and goes on
    with the run numbers. All files change or none. Returns the paths.
    """
    from procdoe.report.page import render_page

    folder, drawn = Path(folder), _for_drawing(result, problem)
    name = "fit.json" if isinstance(result, Fit) else "result.json"
    # A fit that is saved beside a design must not replace the design's report.
    beside_design = isinstance(result, Fit) and (folder / "result.json").exists()
    page = render_page(
        *drawn
    ).encode()  # First, since it takes seconds in which a sheet may be edited.
    contents = {
        folder / name: to_json(record_of(result)).encode(),
        **(run_sheet_changes(result, folder) if isinstance(result, Result) else {}),
        folder / ("fit-report.html" if beside_design else "report.html"): page,
    }
    write_together(contents)
    return [path for path, content in contents.items() if content is not None]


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
    """The report's figures by name. Those of a dynamic model, and a fit's curves, need its `problem`."""
    from procdoe.report.gallery import gallery

    return {item.name: item.figure for item in gallery(*_for_drawing(result, problem))}


def _load(path: Path, usual_name: str) -> Result | Fit:
    return read_record(path / usual_name if path.is_dir() else path)


def _for_drawing(
    result: Result | Fit, problem: Problem | None
) -> tuple[Result | Fit, Timeline | None, Curves | None]:
    if not isinstance(result, Result | Fit):
        raise InputError(f"Expected a Result or a Fit, but got {type(result).__name__}.")
    if problem is None:
        return result, None, None
    if isinstance(result, Fit):
        return result, None, fitted_curves(fitted_part(problem)[0], result)
    study = study_behind(result, study_of(problem))
    curves = None if result.fit is None else fitted_curves(study_of(problem).model, result.fit)
    return with_even_map(study, result), study.model.timeline(), curves
