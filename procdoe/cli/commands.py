"""The commands. Each loads a study, calls the library, and prints or saves the answer.

Typer builds a command's flags from the annotations in `flags`, and its help from the docstring.
"""

import contextlib
import dataclasses
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import typer

from procdoe.api import predicting, studies
from procdoe.api.adjusting import adjust_problem, select_operation
from procdoe.api.outputs import save
from procdoe.cli import flags, views
from procdoe.cli.terminal import redirect_stdout_to_stderr, show_progress, show_table
from procdoe.core.aliases import FilePath
from procdoe.estimation.comparison import Comparison
from procdoe.estimation.fit import Fit, fit_summary
from procdoe.estimation.prediction import Prediction
from procdoe.files.atomic import require_writable
from procdoe.files.records import Saved, build_record, read_record, to_json
from procdoe.models.imported.formats import READERS
from procdoe.models.imported.study_file import write_study
from procdoe.paper.reproduction import PAPER_METHODS, list_published_cases, reproduce_case
from procdoe.paper.saving import build_reproduction_record, save_reproductions
from procdoe.planning.diagnosis import Diagnosis
from procdoe.planning.result import Result
from procdoe.planning.scoring import Score
from procdoe.problem.loading import find_registered_cases, load_problem, load_study
from procdoe.problem.problem import Problem

Answer = TypeVar("Answer", Result, Fit, Comparison, Score, Diagnosis, Prediction)


def design(
    study: flags.Study,
    method: flags.Method = "auto",
    criterion: flags.Criterion = None,
    seed: flags.Seed = 0,
    budget: flags.Budget = None,
    runs: flags.Runs = None,
    total_cost: flags.TotalCost = None,
    data: flags.Data = None,
    prior: flags.Prior = None,
    candidates: flags.Candidates = None,
    robust: flags.Robust = None,
    scenarios: flags.ScenarioFile = None,
    spread: flags.Spread = None,
    tolerance: flags.Tolerance = None,
    option: flags.Options = None,
    verify: flags.Verify = False,
    workers: flags.Workers = None,
    out: flags.Out = None,
    json: flags.Json = False,
    starts: flags.Starts = 1,
    noise: flags.Noise = "checked",
    column: flags.Columns = None,
    trust_journal: flags.TrustJournal = False,
) -> None:
    """Find the experiments that tell most about the parameters, or tell rival models apart."""
    pool = flags.parse_workers(workers)
    journal = _prepare_journal(out, trust_journal)
    notes: list[str] = []
    # Before the first round, the campaign's folder is not there yet.
    data = [
        path
        for path in data or ()
        if path.exists() or out is None or path.resolve() != out.resolve()
    ]
    with redirect_stdout_to_stderr(), show_progress(study, budget) as report:
        problem, results = load_study(study, data)
        problem = adjust_problem(
            problem,
            notes,
            criterion=criterion,
            candidates=candidates,
            prior=prior,
            robust=robust,
            scenarios=scenarios,
            spread=spread,
            seed=seed,
        )
        result = studies.optimize(
            problem,
            method,
            seed=seed,
            tolerance=tolerance,
            budget=budget,
            runs=flags.parse_runs(runs),
            total_cost=total_cost,
            data=results or None,
            starts=starts,
            noise=noise,
            columns=flags.parse_columns(column),
            options=flags.parse_options(option),
            workers=pool,
            journal=journal,
            progress=report,
        )
        if verify and result.efficiency_bound is None and result.status != "interrupted":
            try:
                result = studies.verify(problem, result, workers=pool, journal=journal)
            except KeyboardInterrupt:
                print("The search for a bound was interrupted.", file=sys.stderr)
    result = _add_notes(result, notes)
    failure = result.evidence.fit_failure
    if json and failure:
        print(failure, file=sys.stderr, flush=True)
    with _saving(result, out, problem) as paths:
        if json and paths:  # The saved record also says which sheets the folder has issued.
            print(paths[0].read_text(encoding="utf-8"), end="")
        else:
            _print_answer(result, json, views.show_result)
    raise typer.Exit(1 if failure else 0)


def fit(
    study: flags.Study,
    data_file: flags.OptionalDataFile = None,
    starts: flags.Starts = 1,
    seed: flags.Seed = 0,
    confidence: flags.Confidence = 0.95,
    prior: flags.Prior = None,
    workers: flags.Workers = None,
    out: flags.Out = None,
    json: flags.Json = False,
    intervals: flags.Intervals = "auto",
    noise: flags.Noise = "checked",
    column: flags.Columns = None,
    budget: flags.Budget = None,
    trust_journal: flags.TrustJournal = False,
) -> None:
    """Estimate the parameters from results."""
    pool = flags.parse_workers(workers)
    journal = _prepare_journal(out, trust_journal)
    notes: list[str] = []
    with redirect_stdout_to_stderr(), show_progress(study, budget) as report:
        problem, results = load_study(study, data_file)
        problem = adjust_problem(problem, notes, prior=prior)
        found = studies.fit(
            problem,
            results,
            starts=starts,
            seed=seed,
            confidence=confidence,
            workers=pool,
            journal=journal,
            intervals=intervals,
            noise=noise,
            columns=flags.parse_columns(column),
            budget=budget,
            progress=report,
        )
    found = _add_notes(found, notes)
    with _saving(found, out, problem):
        _print_answer(found, json, views.show_fit)
    raise typer.Exit(0 if found.converged else 1)


def predict(
    study: flags.Study,
    data_file: flags.DataOrRecord,
    at: flags.At = None,
    starts: flags.Starts = 1,
    seed: flags.Seed = 0,
    confidence: flags.Confidence = 0.95,
    prior: flags.Prior = None,
    workers: flags.Workers = None,
    json: flags.Json = False,
    noise: flags.Noise = "checked",
    column: flags.Columns = None,
) -> None:
    """Predict the plant's outputs with intervals, from results or from a saved fit or plan."""
    notes: list[str] = []
    with redirect_stdout_to_stderr(), show_progress(study) as report:
        problem = adjust_problem(load_problem(study), notes, prior=prior)
        plant, points = select_operation(problem, at, notes)
        if data_file[0].suffix == ".json" and len(data_file) == 1:
            basis = read_record(data_file[0])
        else:
            basis = studies.fit(
                problem,
                data_file,
                starts=starts,
                seed=seed,
                confidence=confidence,
                workers=flags.parse_workers(workers),
                noise=noise,
                columns=flags.parse_columns(column),
                progress=report,
            )
            notes += [*fit_summary(basis), *basis.notes]
        found = predicting.predict(plant, basis, points, confidence=confidence)  # type: ignore[arg-type]
    _print_answer(_add_notes(found, notes), json, views.show_prediction)


def compare(
    study: flags.Study,
    data_file: flags.DataFile,
    starts: flags.Starts = 1,
    seed: flags.Seed = 0,
    workers: flags.Workers = None,
    out: flags.Out = None,
    json: flags.Json = False,
    noise: flags.Noise = "checked",
    column: flags.Columns = None,
    trust_journal: flags.TrustJournal = False,
) -> None:
    """Rank a study's model and its rivals by how well they explain the results."""
    pool = flags.parse_workers(workers)
    journal = _prepare_journal(out, trust_journal)
    with redirect_stdout_to_stderr():
        found = studies.compare(
            load_problem(study),
            data_file,
            starts=starts,
            seed=seed,
            workers=pool,
            journal=journal,
            noise=noise,
            columns=flags.parse_columns(column),
        )
    with _saving(found, out):
        _print_answer(found, json, views.show_comparison)


def evaluate(
    study: flags.Study,
    design_file: flags.DesignFile,
    method: flags.Method = "auto",
    criterion: flags.Criterion = None,
    seed: flags.Seed = 0,
    budget: flags.Budget = None,
    prior: flags.Prior = None,
    robust: flags.Robust = None,
    scenarios: flags.ScenarioFile = None,
    spread: flags.Spread = None,
    workers: flags.Workers = None,
    json: flags.Json = False,
) -> None:
    """Score a plan that you already have against the best design."""
    notes: list[str] = []
    with redirect_stdout_to_stderr(), show_progress(study, budget) as report:
        problem = adjust_problem(
            load_problem(study),
            notes,
            criterion=criterion,
            prior=prior,
            robust=robust,
            scenarios=scenarios,
            spread=spread,
            seed=seed,
        )
        score = studies.evaluate(
            problem,
            design_file,
            method,
            seed=seed,
            budget=budget,
            workers=flags.parse_workers(workers),
            progress=report,
        )
    _print_answer(_add_notes(score, notes), json, views.show_score)


def check(
    study: flags.Study,
    points: flags.Points = None,
    seed: flags.Seed = 0,
    workers: flags.Workers = None,
    json: flags.Json = False,
) -> None:
    """Does the model solve, and can its parameters be identified?

    For a model's own file, such as FILE.fmu: list its variables in a study file to start from.
    """
    if read := READERS.get(Path(study).suffix.lower()):
        contents = read(Path(study))
        text = write_study(contents)
        record = {"format": 1, "kind": "variables", "variables": contents.variables, "study": text}
        print(to_json(record) if json else text, end="")
        return
    with redirect_stdout_to_stderr():
        diagnosis = studies.check(
            load_problem(study), points=points, seed=seed, workers=flags.parse_workers(workers)
        )
    _print_answer(diagnosis, json, views.show_diagnosis)
    raise typer.Exit(0 if diagnosis.ok else 1)


def cases() -> None:
    """List the built-in studies."""
    rows = [
        [name, (point.load().__doc__ or "").partition("\n")[0]]
        for name, point in sorted(find_registered_cases().items())
    ]
    show_table(["case", "what it is"], rows, align="left")


def reproduce(
    case: flags.Case = None,
    method: flags.Methods = None,
    seed: flags.Seed = 0,
    out: flags.Out = None,
    json: flags.Json = False,
) -> None:
    """Run the paper's methods, and compare with its designs."""
    if out is not None:
        require_writable(out)
    found = []
    for name in list_published_cases() if case is None else [case]:
        with redirect_stdout_to_stderr(), show_progress(name) as report:
            latest = list(reproduce_case(name, method or list(PAPER_METHODS), seed, report))
        found += latest
        if out is not None:
            paths = save_reproductions(found, out)
        if not json:
            for item in latest:
                views.show_reproduction(item)
    if json:
        print(to_json(build_reproduction_record(found)), end="")
    else:
        views.show_overview(found)
    if out is not None:
        _announce_files(paths)


@contextlib.contextmanager
def _saving(
    answer: Saved, out: Path | None, problem: Problem | None = None
) -> Iterator[list[Path]]:
    """Save `answer` before the block prints it. If saving fails, the block still runs."""
    paths = []
    try:
        paths = [] if out is None else save(answer, out, problem)
    finally:
        yield paths
    if paths:
        _announce_files(paths)


def _print_answer(answer: Answer, as_json: bool, show: Callable[[Answer], None]) -> None:
    """Print `answer` as JSON, or let `show` print it for people."""
    if as_json:
        print(to_json(build_record(answer)), end="")
    else:
        show(answer)


def _add_notes(answer: Answer, notes: list[str]) -> Answer:
    return dataclasses.replace(answer, notes=(*answer.notes, *notes))


def _prepare_journal(out: Path | None, is_trusted: bool) -> FilePath | None:
    """Check that the folder `out` can be written, and return its journal. Without `out`, None."""
    if out is not None:
        require_writable(out)
    return studies.wrap_journal(None if out is None else out / "journal.sqlite", is_trusted)


def _announce_files(paths: list[Path]) -> None:
    """Say on standard error which files were written, after all that was printed before."""
    sys.stdout.flush()
    print("Wrote", ", ".join(map(str, paths)), file=sys.stderr)
