"""What each command prints for people."""

import math
from collections.abc import Sequence

from procdoe.cli.terminal import show_table, show_text
from procdoe.core.design import format_design
from procdoe.core.variables import get_free_mask
from procdoe.estimation import comparison
from procdoe.estimation.fit import Fit, correlation_table, estimate_table, fit_summary
from procdoe.estimation.prediction import Prediction, tabulate_prediction
from procdoe.paper.reproduction import Reproduction
from procdoe.planning.diagnosis import Diagnosis, summarise_diagnosis, tabulate_ranking
from procdoe.planning.result import (
    Result,
    describe_criterion,
    format_count,
    summarise_result,
    tabulate_plan,
    tabulate_precision,
    tabulate_rivals,
    tabulate_scenario_scores,
)
from procdoe.planning.scoring import Score, summarise_score


def show_result(result: Result) -> None:
    """Print a design: any fit to earlier data, the summary, the tables, the effort and the notes."""
    failure = result.evidence.fit_failure
    show_text([failure])
    if result.comparison is not None:
        _show_ranking(result.comparison)
        print()
    elif result.fit is not None:
        show_text(fit_summary(result.fit))
        show_table(*estimate_table(result.fit))
        print()
    show_text(sentence for sentence in summarise_result(result) if sentence != failure)
    for title, table in tabulate_plan(result).items():
        if title != "Experiments":
            show_text([f"\n{title}:"])
        show_table(*table)
    if result.rivals:
        show_table(*tabulate_rivals(result))
    elif result.comparison is None:
        show_table(*tabulate_precision(result))
    if result.scenarios:
        show_table(*tabulate_scenario_scores(result))
    print()
    style = ".6g" if result.evidence.rivalry else ".6f"
    show_text(
        [
            f"{describe_criterion(result)} = {result.criterion_value:{style}}",
            f"{result.method}: {_describe_effort(result)}",
        ]
    )
    show_text((note for note in result.notes if note != failure), "Note: ")


def show_fit(fit: Fit) -> None:
    """Print a fit: its summary, the estimates, their correlations and the notes."""
    show_text(fit_summary(fit))
    show_table(*estimate_table(fit))
    if get_free_mask(fit.parameters).sum() > 1:
        show_table(*correlation_table(fit))
    _show_notes(fit.notes)


def show_prediction(prediction: Prediction) -> None:
    """Print the predicted values with their intervals, and the notes."""
    show_table(*tabulate_prediction(prediction))
    _show_notes(prediction.notes)


def show_comparison(found: comparison.Comparison) -> None:
    """Print how rival models rank against the data, and the notes."""
    _show_ranking(found)
    _show_notes(found.notes)


def _show_ranking(found: comparison.Comparison) -> None:
    show_text(comparison.comparison_summary(found))
    show_table(*comparison.comparison_table(found))


def show_score(score: Score) -> None:
    """Print a plan's efficiency, and its standard errors beside the optimum's for as many runs."""
    show_text([summarise_score(score)])
    optimum = score.optimum
    runs = 1 if score.design.runs is None else score.design.runs.sum()
    value = "singular" if score.criterion_value is None else f"{score.criterion_value:.6g}"
    rows = [[describe_criterion(optimum), value, f"{optimum.criterion_value:.6g}"]]
    for name in (item.name for item in optimum.parameters if not item.fixed):
        error = score.standard_errors[name]
        best = optimum.standard_errors[name] / math.sqrt(runs)
        rows.append(
            [
                f"standard error of {name}",
                *(f"{e:.3g}" if math.isfinite(e) else "not determined" for e in (error, best)),
            ]
        )
    show_table([f"for {format_count(runs, 'run')}", "your plan", "best design"], rows)
    _show_notes(score.notes)


def show_diagnosis(diagnosis: Diagnosis) -> None:
    """Print what `check` found, with the parameters from the best identified to the worst."""
    show_text(summarise_diagnosis(diagnosis))
    show_table(*tabulate_ranking(diagnosis))
    _show_notes(diagnosis.notes)


def show_reproduction(item: Reproduction) -> None:
    """Print procdoe's design and the published one, for one case and one method of the paper."""
    print(f"\n=== {item.case}, {item.ours.method} ===")
    designs = (
        ("procdoe", item.ours.design, item.ours.log10_det),
        ("published", item.published, item.published_log10_det),
    )
    for source, design, log10_det in designs:
        print(
            f"\n{source}: log10 det M = {log10_det:.5f}, {item.efficiency(log10_det):.1%} D-efficient"
        )
        show_table(*format_design(design))
    print()
    show_text([f"{item.ours.status}: {_describe_effort(item.ours)}"])


def show_overview(comparisons: Sequence[Reproduction]) -> None:
    """Print one row for each case and method of the paper that was run."""
    print("\nlog10 det M on procdoe's models, and the D-efficiency against the continuous optimum")
    rows = [
        [
            item.case,
            item.ours.method,
            *(
                f"{value:.5f} ({item.efficiency(value):.1%})"
                for value in (item.ours.log10_det, item.published_log10_det)
            ),
            f"{item.ours.iterations:,}",
            f"{item.ours.evaluations:,}",
        ]
        for item in comparisons
    ]
    show_table(["case", "method", "procdoe", "published", "iterations", "evaluations"], rows)


def _show_notes(notes: Sequence[str]) -> None:
    if notes:
        print()
        show_text(notes, "Note: ")


def _describe_effort(result: Result) -> str:
    """Say how many iterations and evaluations a result took, and where the time went."""
    calls = f" ({format_count(result.model_calls, 'model call')})" if result.model_calls else ""
    evaluations = format_count(result.evaluations, "evaluation") + calls
    seconds = dict(result.seconds)
    total = seconds.pop("total")
    parts = ", ".join(f"{name} {value:.1f}" for name, value in seconds.items())
    return f"{format_count(result.iterations, 'iteration')}, {evaluations}, {total:.1f} s ({parts})"
