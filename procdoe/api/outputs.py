"""Saving, loading and drawing results."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from procdoe.core.aliases import FilePath
from procdoe.core.errors import InputError
from procdoe.estimation.comparison import Comparison
from procdoe.estimation.curves import Curves, fitted_curves
from procdoe.estimation.fit import Fit
from procdoe.files.atomic import lock_folder, write_together
from procdoe.files.records import Saved, build_record, read_record, to_json
from procdoe.files.run_sheet.issuing import Issued, SheetChanges, issue_run_sheet
from procdoe.models.rigs.spec import list_rigs
from procdoe.models.spec import Timeline
from procdoe.planning.result import Result
from procdoe.planning.rivals.slices import Slices, compute_rival_slices
from procdoe.planning.verifying import add_variance_map, restore_study
from procdoe.problem.problem import Problem, get_model_and_prior, get_study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_Kind = TypeVar("_Kind", Result, Fit, Comparison)
# For each class: the stem of its file, and what a message calls it.
_FILES = {
    Result: ("result", "a design"),
    Fit: ("fit", "a fit"),
    Comparison: ("comparison", "a comparison"),
}


def save(
    result: Result | Fit | Comparison, folder: FilePath, problem: Problem | None = None
) -> list[Path]:
    """Write a result as JSON, together with a report and any run sheets.

    The JSON file is `result.json`, `fit.json` or `comparison.json`. All files change, or none does.
    A run sheet is never replaced: that of a new plan gets the next name, and goes on with the run
    numbers. If nobody has touched the sheet before it, that one moves to the subfolder `superseded`.

    Parameters
    ----------
    result : Result, Fit or Comparison
        What to save. A Result gets run sheets if it has whole runs, one for each rig.
    folder : str or path
        Where to write. It is created if it does not exist.
    problem : Problem, optional
        The problem that gave `result`. With it, the report has a finer map of the variance
        function, a dynamic model's trajectories, and a fit's curves.

    Returns
    -------
    list of Path
        The JSON file, any run sheets of this plan, and the report.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["x"]},
    ...     [doe.Input("x", 0, 1)],
    ...     [doe.Parameter("a", 1), doe.Parameter("b", 2)],
    ...     [doe.Output("y", sigma=0.1)],
    ... )
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     paths = doe.save(doe.optimize(model, runs=4), folder)
    >>> [path.name for path in paths]
    ['result.json', 'runs.csv', 'runs.xlsx', 'report.html']
    """
    from procdoe.report.page import render_page

    folder = Path(folder)
    drawn = _prepare_drawing(result, problem)
    stem, _ = _FILES[type(result)]
    page = render_page(*drawn).encode()  # This takes seconds, so it comes before the lock.
    record = build_record(result)
    with lock_folder(folder):
        # A fit that is saved beside a design must not replace the design's report.
        beside_design = isinstance(result, Fit) and (folder / "result.json").exists()
        prefix = f"{stem}-" if beside_design or isinstance(result, Comparison) else ""
        moves, sheets, issued = SheetChanges({}, {}, Issued())
        if isinstance(result, Result):
            moves, sheets, issued = issue_run_sheet(result, folder)
            record["issued"] = vars(issued)
        json_path = folder / f"{stem}.json"
        report_path = folder / f"{prefix}report.html"
        write_together({**sheets, json_path: to_json(record).encode(), report_path: page}, moves)
    return [json_path, *(folder / name for name in issued.digests), report_path]


def load_result(path: FilePath) -> Result:
    """Load a design that `save` or the command line wrote, in this or an earlier release.

    Parameters
    ----------
    path : str or path
        A `result.json`, or the folder that holds one.

    Returns
    -------
    Result
        The saved object, with all its fields.

    Raises
    ------
    InputError
        If the file is missing or damaged, holds something else, or has a newer format.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["x"]},
    ...     [doe.Input("x", 0, 1)],
    ...     [doe.Parameter("a", 1), doe.Parameter("b", 2)],
    ...     [doe.Output("y", sigma=0.1)],
    ... )
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     paths = doe.save(doe.optimize(model, runs=4), folder)
    ...     loaded = doe.load_result(folder)
    >>> loaded.design.runs.tolist()
    [2, 2]
    """
    return _load(path, Result)


def load_fit(path: FilePath) -> Fit:
    """Load a fit that `save` or the command line wrote, in this or an earlier release.

    Parameters
    ----------
    path : str or path
        A `fit.json`, or the folder that holds one.

    Returns
    -------
    Fit
        The saved object, with all its fields.

    Raises
    ------
    InputError
        If the file is missing or damaged, holds something else, or has a newer format.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["x"]},
    ...     [doe.Input("x", 0, 1)],
    ...     [doe.Parameter("a", 1), doe.Parameter("b", 2)],
    ...     [doe.Output("y", sigma=0.1)],
    ... )
    >>> data = {"x": [0, 0, 0.5, 1, 1], "y": [0.9, 1.1, 2.0, 2.9, 3.1]}
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     paths = doe.save(doe.fit(model, data), folder)
    ...     loaded = doe.load_fit(folder)
    >>> round(loaded.values["b"], 3)
    2.0
    """
    return _load(path, Fit)


def load_comparison(path: FilePath) -> Comparison:
    """Load a comparison of models that `save` or the command line wrote, in this or an earlier release.

    Parameters
    ----------
    path : str or path
        A `comparison.json`, or the folder that holds one.

    Returns
    -------
    Comparison
        The saved object, with all its fields.

    Raises
    ------
    InputError
        If the file is missing or damaged, holds something else, or has a newer format.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["x"]},
    ...     [doe.Input("x", 0, 1)],
    ...     [doe.Parameter("a", 1), doe.Parameter("b", 2)],
    ...     [doe.Output("y", sigma=0.1)],
    ... )
    >>> origin = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["b"] * x["x"]}, model.inputs, [doe.Parameter("b", 2)], model.outputs
    ... )
    >>> data = {"x": [0, 0, 0.5, 1, 1], "y": [0.9, 1.1, 2.0, 2.9, 3.1]}
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     paths = doe.save(doe.compare({"line": model, "origin": origin}, data), folder)
    ...     loaded = doe.load_comparison(folder)
    >>> loaded.winner
    'line'
    """
    return _load(path, Comparison)


def figures(
    result: Result | Fit | Comparison, problem: Problem | None = None
) -> "dict[str, Figure]":
    """Draw the figures of a result's report, to show or to change them.

    Parameters
    ----------
    result : Result, Fit or Comparison
        What to draw.
    problem : Problem, optional
        The problem that gave `result`. The figures of a dynamic model and a fit's curves need it.

    Returns
    -------
    dict of str to matplotlib.figure.Figure
        The figures by name.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["x"]},
    ...     [doe.Input("x", 0, 1)],
    ...     [doe.Parameter("a", 1), doe.Parameter("b", 2)],
    ...     [doe.Output("y", sigma=0.1)],
    ... )
    >>> drawn = doe.figures(doe.optimize(model))
    >>> sorted(drawn)
    ['convergence', 'design', 'ellipses']
    """
    from procdoe.report.gallery import draw_figures

    return {item.name: item.figure for item in draw_figures(*_prepare_drawing(result, problem))}


def _load(path: FilePath, kind: type[_Kind]) -> _Kind:
    """Load a file, or the usual file in a folder, and insist that it holds a `kind`."""
    path = Path(path)
    loaded = read_record(path / f"{_FILES[kind][0]}.json" if path.is_dir() else path)
    if not isinstance(loaded, kind):
        stem, what = _FILES[type(loaded)]
        raise InputError(f"{path} holds {what}. Use procdoe.load_{stem}.")
    return loaded


def _prepare_drawing(
    result: Saved, problem: Problem | None
) -> tuple[Saved, Mapping[str, Timeline | None], Mapping[str, Curves | None], Slices | None]:
    """Return the arguments of the report: the result, and what only the model can add to it.

    Those additions are each rig's timeline and fitted curves, and the predictions of rivals. There are
    none without a `problem`.
    """
    if not isinstance(result, Saved):
        raise InputError(
            f"Expected a Result, a Fit or a Comparison, but got {type(result).__name__}."
        )
    if problem is None or isinstance(result, Comparison):
        return result, {}, {}, None
    model = get_model_and_prior(problem)[0]
    if isinstance(result, Fit):
        return result, {}, fitted_curves(model, result), None
    study = restore_study(result, get_study(problem, chooses_readings=result.evidence.per_cost))
    curves = {}
    slices = None
    if result.evidence.rivalry is not None:
        slices = compute_rival_slices(study, result)
    elif result.fit is not None:
        curves = fitted_curves(model, result.fit)
    timelines = {rig.name: rig.build_timeline() for rig in list_rigs(study.model)}
    return add_variance_map(study, result), timelines, curves, slices
