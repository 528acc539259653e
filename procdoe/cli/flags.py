"""The arguments and flags of the commands, as annotations that Typer reads."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from procdoe.core.errors import InputError

Study = Annotated[
    str, Argument(help="A built-in case, FILE.py, FILE.py:NAME or a PEtab problem's FILE.yaml.")
]
DataFile = Annotated[
    list[Path], Argument(help="Filled run sheets or other tables of results, or folders of them.")
]
OptionalDataFile = Annotated[
    list[Path] | None,
    Argument(help="Tables of results, or folders of them. A PEtab problem brings its own."),
]
DataOrRecord = Annotated[
    list[Path], Argument(help="Tables of results or their folders, or a fit.json or a result.json.")
]
At = Annotated[
    Path | None,
    Option(metavar="FILE", help="The settings to predict for. By default, those of the goal."),
]
DesignFile = Annotated[
    Path, Argument(help="A table with a column for each input, or a result.json.")
]
Case = Annotated[str | None, Argument(help="One of the paper's cases. By default all.")]

Method = Annotated[
    str, Option(metavar="NAME", help="auto, refine, surrogate, ybt, vdm or ada-gpr.")
]
Methods = Annotated[
    list[str] | None,
    Option("--method", metavar="NAME", help="Only this method: vdm, ybt or ada-gpr. Repeatable."),
]
Criterion = Annotated[
    str | None,
    Option(metavar="NAME", help="D, A, E, I, Ds:NAME,NAME, c:FORMULA, T or discriminate."),
]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same result.")]
Budget = Annotated[int | None, Option(metavar="N", help="The most Jacobians to evaluate.")]
Tolerance = Annotated[
    float | None, Option(metavar="X", help="Stop at an efficiency bound of 1 - X.")
]
Options = Annotated[
    list[str] | None,
    Option("--option", metavar="NAME=VALUE", help="An option of the method. Repeatable."),
]
Verify = Annotated[
    bool, Option("--verify", help="If the method gives no bound, search the true model for one.")
]

TrustJournal = Annotated[
    bool,
    Option(
        "--trust-journal", help="Use evaluations from before an edit or an upgrade, after a check."
    ),
]

Runs = Annotated[
    str | None,
    Option(metavar="N", help="Plan N whole runs, or `enough` to meet a plant's tolerances."),
]
TotalCost = Annotated[
    float | None, Option(metavar="X", help="Plan whole runs that cost at most X.")
]
Data = Annotated[
    list[Path] | None,
    Option(
        metavar="PATH", help="Fit the results in this file or folder, and add to them. Repeatable."
    ),
]
Candidates = Annotated[
    Path | None, Option(metavar="FILE", help="Choose only among these experiments.")
]
Prior = Annotated[
    Path | None,
    Option(metavar="FILE", help="The parameters' prior standard deviations or covariance."),
]
Robust = Annotated[
    str | None,
    Option(
        metavar="FORM", help="average or worst-case. With --data alone, over draws from the fit."
    ),
]
ScenarioFile = Annotated[
    Path | None, Option(metavar="FILE", help="Parameter values, one scenario in each row.")
]
Spread = Annotated[
    float | None,
    Option(metavar="X", help="Draw 16 scenarios; 0.5 means within 50 % of each value."),
]

Starts = Annotated[int, Option(metavar="N", help="Fit from N starting values.")]
Intervals = Annotated[
    str, Option(metavar="KIND", help="auto, linear, or profile for the profile likelihood.")
]
Noise = Annotated[
    str,
    Option(metavar="KIND", help="checked against the data, or stated to trust the declaration."),
]
Columns = Annotated[
    list[str] | None,
    Option(
        "--column",
        metavar="TITLE=NAME",
        help="What a column of the data holds. With no NAME it is left out. Repeatable.",
    ),
]
Confidence = Annotated[float, Option(metavar="X", help="The level of the confidence intervals.")]
Points = Annotated[int | None, Option(metavar="N", help="How many experiments to try.")]

Workers = Annotated[
    str | None, Option(metavar="N", help="N local processes, or a Dask scheduler's address.")
]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="Write the results here. Running again resumes.")
]
Json = Annotated[bool, Option("--json", help="Print JSON instead of tables.")]


def parse_workers(text: str | None) -> int | str | None:
    """Return the value of --workers as a number of processes, or as a scheduler's address."""
    if text is None or ":" in text:
        return text
    try:
        return int(text)
    except ValueError:
        raise InputError(
            f"--workers takes a number, or an address like tcp://host:8786, not {text!r}."
        ) from None


def parse_runs(text: str | None) -> Any:
    """Return the value of --runs as a number, or as the word "enough"."""
    if text in (None, "enough"):
        return text
    try:
        return int(str(text))
    except ValueError:
        raise InputError(f"--runs takes a whole number or `enough`, not {text!r}.") from None


def parse_columns(pairs: list[str] | None) -> dict[str, str | None]:
    """Return the TITLE=NAME pairs of --column as the argument `columns`."""
    columns = {}
    for pair in pairs or ():
        header, equals, name = pair.rpartition("=")
        if not equals:
            raise InputError(f'--column takes TITLE=NAME, such as "Time (min)=t", not {pair!r}.')
        columns[header] = name.strip() or None
    return columns


def parse_options(pairs: list[str] | None) -> dict[str, Any]:
    """Return the NAME=VALUE pairs of --option by name. A value is read as JSON, or else as text."""
    options = {}
    for pair in pairs or ():
        name, equals, text = pair.partition("=")
        if not equals:
            raise InputError(f"--option takes NAME=VALUE, such as initial_points=20, not {pair!r}.")
        try:
            options[name] = json.loads(text)
        except ValueError:
            options[name] = text
    return options
