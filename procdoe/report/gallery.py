"""Which figures a result gets, with their names, titles and captions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from matplotlib.figure import Figure

from procdoe.core.variables import get_free_mask, qualify
from procdoe.estimation.comparison import Comparison
from procdoe.estimation.curves import Curves
from procdoe.estimation.fit import Fit, select_fit
from procdoe.models.spec import Timeline
from procdoe.planning.outlook import rounds_of
from procdoe.planning.result import Result, Rivalry
from procdoe.planning.rivals.slices import Slices
from procdoe.report import (
    design_figures,
    dynamic_figures,
    fit_figures,
    plant_figures,
    rival_figures,
    statistics_figures,
)
from procdoe.report.by_rig import select_result


@dataclass(frozen=True)
class ReportFigure:
    """A figure with its text. `name` is its key in `procdoe.figures`, and its id on the page."""

    name: str
    title: str
    caption: str
    figure: Figure


def draw_figures(
    result: Result | Fit | Comparison,
    timelines: Mapping[str, Timeline | None],
    curves: Mapping[str, Curves | None],
    slices: Slices | None,
) -> Iterator[ReportFigure]:
    """Yield the figures of a design, a fit or a comparison of models, in the report's order.

    The last three arguments come from the model, and may be missing: by the name of each rig the
    `timelines` of dynamic models and the `curves` of a fit, and the `slices` through the predictions of
    rival models.
    """
    if isinstance(result, Comparison):
        yield _present_comparison(result)
    elif isinstance(result, Fit):
        yield from _present_fit(result, None, curves)
        yield from _present_ellipses(result, "from the fit")
    elif rivalry := result.evidence.rivalry:
        yield from _present_rivals(result, rivalry, slices)
        unwanted = ("trajectories",) if result.criterion == "T" else ("trajectories", "convergence")
        yield from (
            item for item in _present_design(result, timelines) if not item.name.endswith(unwanted)
        )
    else:
        yield from _present_design(result, timelines)
        if result.design.runs is None:
            yield from _present_ellipses(result, "for one run; they shrink with √runs")
        else:
            yield from _present_ellipses(result, "expected after the planned runs")
        if result.fit is not None:
            yield from _present_fit(result.fit, result, curves)


def _present_rivals(
    result: Result, rivalry: Rivalry, slices: Slices | None
) -> Iterator[ReportFigure]:
    """Yield the figures of what the rival models predict, and of their residuals if there are data."""
    if result.criterion == "T":
        caption = "Each rival is drawn as close to the truth as it can come."
    else:
        caption = "Each rival is drawn as fitted to the data."
    if slices is None:
        figure = rival_figures.draw_readings(result, rivalry, as_differences=False)
    else:
        figure = rival_figures.draw_curves(rivalry, slices)
        caption += (
            " Vertical lines mark the planned readings (of four settings and outputs at most)."
        )
    yield ReportFigure("rivals", "What the models predict", caption, figure)
    caption = (
        f"At the planned experiments, against {next(iter(rivalry.values))}, in σ of one reading."
    )
    if "@" in result.outputs[0].name:
        caption += " An experiment's samples stand side by side, in order."
    yield ReportFigure(
        "differences",
        "How far they differ",
        caption,
        rival_figures.draw_readings(result, rivalry, as_differences=True),
    )
    if result.comparison is not None:
        yield _present_comparison(result.comparison)


def _present_comparison(comparison: Comparison) -> ReportFigure:
    return ReportFigure(
        "residuals",
        "Each model's residuals",
        "About 95 % should lie within the grey band, without any pattern. Rejected models are red.",
        rival_figures.draw_residuals(comparison),
    )


def _name_rig(item: ReportFigure, rig: str) -> ReportFigure:
    """Return a figure with the name of its rig, if that has one, in its own name and title."""
    title = f"{item.title}: {rig}" if rig else item.title
    return replace(item, name=qualify(rig, item.name), title=title)


def _present_design(
    result: Result, timelines: Mapping[str, Timeline | None]
) -> Iterator[ReportFigure]:
    """Yield the figures of a plant's targets, of each rig's experiments, and of the convergence."""
    if result.budgets:
        caption = "The lines are for the best weights, and the dots for this plan."
        figure = plant_figures.draw_precision_by_budget(result)
        yield ReportFigure("budget", "Precision by budget", caption, figure)
    for rig, design in result.split().items():
        if len(design.points) and (design.runs is None or design.runs.any()):
            for item in _present_experiments(select_result(result, rig), timelines.get(rig)):
                yield _name_rig(item, rig)
    if result.history:
        yield ReportFigure(
            "convergence",
            "Convergence",
            f"How {result.method} approached the best weights.",
            statistics_figures.draw_convergence(result),
        )


def _present_experiments(result: Result, timeline: Timeline | None) -> Iterator[ReportFigure]:
    """Yield the figures of one rig's experiments."""
    design = result.design
    if len(design_figures.find_varying_inputs(design.inputs)) <= 2:
        figure = design_figures.draw_variance_function(result)
        caption = (
            "The experiments over the variance function, as far as it was evaluated. Where it is "
            "high, a run adds much. For optimal weights it nowhere exceeds 1."
        )
    else:
        figure = design_figures.draw_settings(design)
        caption = "Each column is an experiment. Dark cells are near an input's upper bound."
    yield ReportFigure("design", "The design", caption, figure)
    if timeline is not None and timeline.profiles:
        yield ReportFigure(
            "controls",
            "Controls",
            "How to drive each experiment (the ten heaviest at most).",
            dynamic_figures.draw_controls(timeline, design),
        )
    if timeline is not None and timeline.curves:
        yield ReportFigure(
            "trajectories",
            "Predicted trajectories",
            "Dots mark the sample times.",
            dynamic_figures.draw_trajectories(timeline, design),
        )


def _present_ellipses(result: Result | Fit, basis: str) -> Iterator[ReportFigure]:
    """Yield the figure of the confidence regions, if there is one. `basis` says what they rest on."""
    if figure := statistics_figures.draw_ellipses(result.parameters, result.covariance):
        caption = f"Linearised 95 % confidence regions, {basis}."
        limit = statistics_figures.MAX_ELLIPSE_PARAMETERS
        if len(result.parameters) > limit:
            caption += f" Only the {limit} least certain parameters are shown."
        if isinstance(result, Fit) and result.undetermined:
            caption += " Undetermined parameters are left out."
        yield ReportFigure("ellipses", "Confidence regions", caption, figure)


def _present_fit(
    fit: Fit, plan: Result | None, curves: Mapping[str, Curves | None]
) -> Iterator[ReportFigure]:
    """Yield the figures of a fit. `plan` is the design that was made from it, if there is one."""
    details = fit.details
    limits = ""
    if details is not None and details.censoring.any():
        limits = " An open triangle is a censored reading, and points to the side on which its value lies."
    rigs = details.rigs if details and details.rigs else [""]
    for rig in rigs:
        for item in _present_curves(select_fit(fit, rig), curves.get(rig), limits):
            yield _name_rig(item, rig)
    rounds = rounds_of(fit, plan)
    if len(rounds) > 1 and len(fit.undetermined) < get_free_mask(fit.parameters).sum():
        has_plan = plan is not None
        caption = "Each round's errors are for the latest estimates."
        if has_plan:
            caption += " Open marks are the plan's."
        yield ReportFigure(
            "rounds", "Precision by round", caption, fit_figures.draw_rounds(fit, rounds, has_plan)
        )
    if details is not None and details.profiles:
        yield ReportFigure(
            "profiles",
            "Profile likelihood",
            "An interval ends where the profile crosses the level, and is open if it never does.",
            fit_figures.draw_profiles(fit, details),
        )
    yield ReportFigure(
        "parity",
        "Measured against predicted",
        f"The points of a good model scatter around the diagonal.{limits}",
        fit_figures.draw_parity(fit),
    )
    if limits:
        limits += " Its residual is 0 if the prediction lies on that side too."
    yield ReportFigure(
        "residuals",
        "Residuals",
        f"About 95 % should lie within the grey band, without any pattern.{limits}",
        fit_figures.draw_residuals(fit),
    )
    for rig in rigs:
        for item in _present_trends(select_fit(fit, rig)):
            yield _name_rig(item, rig)


def _present_curves(fit: Fit, curves: Curves | None, limits: str) -> Iterator[ReportFigure]:
    """Yield the figure of one rig's data with its model. `limits` explains censored readings."""
    details = fit.details
    title = "The data and the fitted model"
    bands = f"is the model's {100 * fit.confidence:g} % interval, and the light one that of a new reading."
    if curves is not None and details is not None:
        caption = f"The dark band {bands}{limits}"
        inputs = map(details.noise.apply_to_input, details.inputs)
        if any(item.between for item in fit.parameters) or any(item.sigma for item in inputs):
            caption += " The light band leaves out errors in inputs and parameters that vary."
        if fit.undetermined:
            caption += " There is no band where an undetermined parameter acts."
        if curves.left_out:
            caption += f" {curves.left_out} more settings are not shown."
        yield ReportFigure("curves", title, caption, fit_figures.draw_curves(curves))
    elif details is not None:
        yield ReportFigure(
            "curves",
            title,
            f"Dots are the readings. The dark bar {bands}{limits}",
            fit_figures.draw_readings(fit, details),
        )


def _present_trends(fit: Fit) -> Iterator[ReportFigure]:
    """Yield the figure of one rig's residuals by its inputs."""
    details = fit.details
    if details is not None:
        caption = (
            "A trend hints at something that the model lacks, and an offset of whole runs at a "
            "parameter that varies between them. Runs are counted in the order of the data."
        )
        if len(details.inputs) > fit_figures.MAX_TREND_INPUTS:
            caption += f" At most {fit_figures.MAX_TREND_INPUTS} inputs are shown."
        title = "Residuals by run, time and input"
        yield ReportFigure("trends", title, caption, fit_figures.draw_trends(fit, details))
