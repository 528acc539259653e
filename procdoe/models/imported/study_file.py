"""A study file to start from, for a model file. All text from that file is written as literals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from procdoe.models.imported.variables import FileVariable


@dataclass(frozen=True)
class Contents:
    """What a model file declares."""

    path: Path
    model_class: str  # The public class that imports it.
    variables: Sequence[FileVariable]
    horizon: float | None = None  # The duration of an experiment, if the file suggests one.


def write_study(contents: Contents) -> str:
    """Return the text of a study file that runs as it is. A comment lists all the variables."""
    variables = contents.variables
    inputs = [item for item in variables if item.role == "input" and not item.is_integer]
    parameters = [item for item in variables if item.role == "parameter" and not item.is_integer]
    outputs = [item for item in variables if item.role == "output" and not item.is_integer]
    outputs += [item for item in variables if item.role == "state"]
    lines = [
        '"""A study to start from. Keep the variables that you need, and give each output its sigma."""',
        "",
        "import procdoe as doe",
        "",
        *_tabulate(variables),
        "",
        f"model = doe.{contents.model_class}(",
        f"    {str(contents.path)!a},",
        "    inputs=[",
        *(f"        {_write_input(item)}" for item in inputs),
        "    ],",
        "    parameters=[",
        *(f"        doe.Parameter({item.name!a})," for item in parameters),
        "    ],",
        "    outputs=[",
        *(f"        doe.Output({item.name!a}, sigma=None)," for item in outputs),
        "    ],",
        f"    times=doe.SamplingTimes(2, 0, {contents.horizon or 1.0!r}),",
        ")",
        "problem = doe.Problem(model)",
    ]
    return "\n".join(lines) + "\n"


def _write_input(item: FileVariable) -> str:
    """Write an input with the file's bounds. A guess around its value stands in for a missing one."""
    value = 0.0 if math.isnan(item.value) else item.value
    reach = abs(value) / 10 or 1.0
    lower = item.lower if math.isfinite(item.lower) else min(value, item.upper) - reach
    upper = item.upper if math.isfinite(item.upper) else max(value, item.lower) + reach
    remark = "" if math.isfinite(item.upper - item.lower) else "  # These bounds are a guess."
    return f"doe.Input({item.name!a}, {lower!r}, {upper!r}),{remark}"


def _tabulate(variables: Sequence[FileVariable]) -> list[str]:
    """Return a table as lines of comment. No character in it can end a line."""
    rows = [["name", "role", "unit", "value", "lower", "upper", "description"]]
    for item in variables:
        numbers = [item.value, item.lower, item.upper]
        cells = [f"{number:g}" if math.isfinite(number) else "" for number in numbers]
        role = f"{item.role} (integer)" if item.is_integer else item.role
        rows.append([item.name, role, item.unit, *cells, item.description])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["# " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return ["".join(sign if sign.isprintable() else " " for sign in line) for line in lines]
