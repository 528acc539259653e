"""The report: one HTML file that needs no network and runs no script.

The template `page.html` gets the answer in a few sentences, the notes, the tables, the figures as
embedded images, and a record of how the result was computed.
"""

import base64
from collections.abc import Mapping
from importlib import resources

import jinja2

from procdoe.core.markup import split_table
from procdoe.core.variables import get_free_mask
from procdoe.estimation.comparison import Comparison, comparison_summary, comparison_table
from procdoe.estimation.curves import Curves
from procdoe.estimation.fit import Fit, correlation_table, estimate_table, fit_summary
from procdoe.models.spec import Timeline
from procdoe.planning.outlook import follows_plan, rounds_table, runs_needed_table
from procdoe.planning.result import (
    Result,
    describe_criterion,
    describe_precision,
    summarise_result,
    tabulate_plan,
    tabulate_precision,
    tabulate_rivals,
    tabulate_scenario_scores,
)
from procdoe.planning.rivals.slices import Slices
from procdoe.report.canvas import render_png
from procdoe.report.gallery import draw_figures

_TABLE_WIDTH = 95  # Characters that fit on a printed page.


class _PageTable:
    """A table for the template. Its header and rows are split into blocks that fit on a page."""

    def __init__(
        self, title: str, content: tuple[list[str], list[list[str]]], caption: str = ""
    ) -> None:
        self.title = title
        self.blocks = split_table(*content, _TABLE_WIDTH)
        self.caption = caption


def render_page(
    result: Result | Fit | Comparison,
    timelines: Mapping[str, Timeline | None],
    curves: Mapping[str, Curves | None],
    slices: Slices | None,
) -> str:
    """Return the report on a design, a fit or a comparison of models as HTML.

    The last three arguments come from the model, and add to the figures where they are given.
    """
    if isinstance(result, Comparison):
        title = "Comparison of models"
        answer = comparison_summary(result)
        record = {}
        tables = [_PageTable("Ranking", comparison_table(result))]
        tables += [
            _PageTable(f"Estimates of {name}", estimate_table(fit))
            for name, fit in result.fits.items()
            if fit
        ]
    elif isinstance(result, Fit):
        title = "Parameter fit"
        answer = fit_summary(result)
        tables = _build_fit_tables(result, None)
        record = {"Evaluations": f"{result.evaluations:,}"}
    else:
        title = f"Experimental design: {result.name}" if result.name else "Experimental design"
        answer, tables = _describe_design(result)
        record = {
            "Criterion": f"{result.criterion}, {describe_criterion(result)} = {result.criterion_value:.6g}",
            "Method": f"{result.method} ({result.status})",
            "Effort": f"{result.evaluations:,} evaluations in {result.seconds['total']:.1f} s",
        }
    record["Seed"] = str(result.seed)
    record["Versions"] = ", ".join(f"{name} {version}" for name, version in result.versions.items())
    source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    # As an image, not as inline SVG, nothing in a figure can become part of the page.
    exhibits = [
        (item, "data:image/png;base64," + base64.b64encode(render_png(item.figure)).decode())
        for item in draw_figures(result, timelines, curves, slices)
    ]
    return template.render(
        title=title,
        answer=answer,
        notes=result.notes,
        tables=tables,
        exhibits=exhibits,
        record=record,
    )


def _describe_design(result: Result) -> tuple[list[str], list[_PageTable]]:
    """Return the opening sentences and the tables of a design, against rivals or for parameters."""
    answer = summarise_result(result)
    tables = [_PageTable(*table) for table in tabulate_plan(result).items()]
    if result.evidence.rivalry:
        if result.rivals:
            tables.append(_PageTable("Rivals", tabulate_rivals(result)))
        if result.comparison is not None:
            answer += comparison_summary(result.comparison)
            tables.append(_PageTable("The models so far", comparison_table(result.comparison)))
    else:
        answer.append(describe_precision(result))
        tables.append(_PageTable("Expected precision", tabulate_precision(result)))
        if result.scenarios:
            tables.append(
                _PageTable("Efficiency in each scenario", tabulate_scenario_scores(result))
            )
        if result.fit is not None:
            answer += fit_summary(result.fit)
            tables += _build_fit_tables(result.fit, result)
    return answer, tables


def _build_fit_tables(fit: Fit, plan: Result | None) -> list[_PageTable]:
    """Return the tables of a fit. `plan` is the design that was made from it, if there is one."""
    tables = [_PageTable("Estimates", estimate_table(fit))]
    if get_free_mask(fit.parameters).sum() > 1:
        tables.append(_PageTable("Correlations", correlation_table(fit)))
    if rounds := rounds_table(fit, plan):
        tables.append(_PageTable("Standard errors by round", rounds))
    if needed := runs_needed_table(fit, plan):
        kind = "the planned ones, which count among them" if follows_plan(plan) else "those so far"
        caption = (
            f"Further runs like {kind}, until the standard error is that share of the estimate."
        )
        tables.append(_PageTable("Runs still needed", needed, caption))
    return tables
