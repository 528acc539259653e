"""The files of a PEtab problem of format 1, and the parameters and priors that they declare."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from procdoe.core import checks
from procdoe.core.errors import InputError
from procdoe.core.variables import Parameter

Row = Mapping[str, str]  # An empty cell is "".
LOG_FACTORS = {"log": 1.0, "log10": math.log(10)}  # From each kind of logarithm to the natural one.


@dataclass(frozen=True)
class PetabFiles:
    """The tables' rows. Those of the first three go by their identifiers."""

    parameters: dict[str, Row]
    conditions: dict[str, Row]
    observables: dict[str, Row]
    measurements: list[Row]
    model: Path


def read_files(path: Path) -> PetabFiles:
    """Read the YAML file of a problem, and the tables that it lists."""
    try:
        listing = yaml.safe_load(path.read_bytes())
        version = str(listing["format_version"]).partition(".")[0]
        if version != "1":
            raise InputError(
                f"{path.name} has PEtab's format {version}. Only format 1 is supported."
            )
        models = [name for problem in listing["problems"] for name in problem["sbml_files"]]
        names = listing["parameter_file"]
        parameter_files = [names] if isinstance(names, str) else list(names)
        files = {
            kind: list(listing["problems"][0][f"{kind}_files"])
            for kind in ("condition", "observable", "measurement")
        }
    except (OSError, yaml.YAMLError, LookupError, TypeError) as error:
        raise InputError(f"{path} is no PEtab problem: {type(error).__name__}: {error}") from error
    if len(models) != 1 or len(listing["problems"]) != 1 or listing.get("extensions"):
        raise InputError(f"{path.name} has several models or an extension, which is not supported.")

    def read(names: Sequence[str], *columns: str) -> list[Row]:
        return [row for name in names for row in _read_table(path.parent / str(name), columns)]

    def index(names: Sequence[str], key: str, *columns: str) -> dict[str, Row]:
        rows = read(names, key, *columns)
        checks.require_distinct([row[key] for row in rows], f"entries of {key}")
        return {row[key]: row for row in rows}

    return PetabFiles(
        index(parameter_files, "parameterId", "parameterScale", "estimate"),
        index(files["condition"], "conditionId"),
        index(files["observable"], "observableId", "observableFormula", "noiseFormula"),
        read(files["measurement"], "observableId", "simulationConditionId", "time", "measurement"),
        path.parent / models[0],
    )


def read_number(text: str, what: str, default: float | None = None) -> float:
    """Return the number in a cell, or the `default` if that is empty."""
    try:
        return default if default is not None and not text else float(text)
    except ValueError:
        raise InputError(f"{what} must be a number, but is {text!r}.") from None


def build_parameter(name: str, row: Row) -> Parameter:
    """Return a parameter at its nominal value, or else in the middle of its bounds."""
    if not read_number(row["estimate"], f"`estimate` of {name}"):
        return Parameter(name, read_number(row.get("nominalValue", ""), name), fixed=True)
    lower, upper = (
        read_number(row.get(f"{end}Bound", ""), f"A bound of {name}") for end in ("lower", "upper")
    )
    scale = checks.require_choice(row["parameterScale"], f"scale of {name}:", ["lin", *LOG_FACTORS])
    kind, ends = _read_prior(name, row)
    if kind.casefold().endswith("uniform"):
        if kind != "uniform" and scale != "lin":
            ends = [math.exp(LOG_FACTORS[scale] * end) for end in ends]
        lower = max(lower, ends[0])
        upper = min(upper, ends[1])
    middle = (lower + upper) / 2 if scale == "lin" else math.sqrt(abs(lower * upper))
    value = read_number(row.get("nominalValue", ""), f"The nominal value of {name}", middle)
    # A published optimum on a bound is often rounded to just beyond it.
    if math.isclose(value, clipped := min(max(value, lower), upper)):
        value = clipped
    return Parameter(name, value, lower=lower, upper=upper, log=scale != "lin")


def build_prior_entry(parameter: Parameter, row: Row) -> Any:
    """Return the entry of `Problem`'s prior for a parameter's objective prior, or None."""
    kind, numbers = _read_prior(parameter.name, row)
    if not kind or kind.casefold().endswith("uniform"):
        lowest = 0 if parameter.log else -math.inf
        return "uniform" if lowest < parameter.lower and parameter.upper < math.inf else None
    mean, deviation = numbers
    if kind == "logNormal":  # Its density has the factor 1/θ, which moves the mode.
        return mean - deviation**2, deviation, "log"
    if kind == "parameterScaleNormal" and (factor := LOG_FACTORS.get(row["parameterScale"])):
        return factor * mean, factor * deviation, "log"
    return mean, deviation


def _read_prior(name: str, row: Row) -> tuple[str, list[float]]:
    """Return the kind of an estimated parameter's objective prior, or "", and its two numbers."""
    kind = row.get("objectivePriorType", "")
    text = row.get("objectivePriorParameters", "")
    if not float(row["estimate"]) or not (
        text or (kind and not kind.casefold().endswith("uniform"))
    ):
        return "", []
    supported = ("uniform", "parameterScaleUniform", "normal", "parameterScaleNormal", "logNormal")
    kind = checks.require_choice(
        kind or supported[1], f"or unsupported prior of {name}:", supported
    )
    first, _, second = text.partition(";")
    return kind, [
        read_number(part, f"Each number of the prior of {name}") for part in (first, second)
    ]


def _read_table(path: Path, columns: Sequence[str]) -> list[Row]:
    try:
        frame = pd.read_csv(path, sep="\t", dtype=str, index_col=False, keep_default_na=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    rows = [
        {str(title).strip(): re.sub("(?i)^nan$", "", cell.strip()) for title, cell in row.items()}
        for row in frame.to_dict("records")
    ]
    if missing := [name for name in columns if name not in frame.columns.str.strip()]:
        raise InputError(
            f"{path.name} has no column {missing[0]!r}. Its first row must hold PEtab's titles, "
            f"parted by tabs, but holds {list(frame.columns)}."
        )
    return [row for row in rows if any(row.values())]
