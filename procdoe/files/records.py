"""Writing results as JSON, and reading them back. docs/files.md describes the format.

The dataclasses are the schema. A record has one key for each field of its dataclass, and msgspec
checks a stored record against the type annotations and builds the objects from it. So a new field
is declared in its dataclass and nowhere else. NaN and infinity are stored as null, and
`procdoe.core.stored` has the annotations for a float whose null stands for infinity.

To start a new format, raise `RESULT_FORMAT` and add a step to `_MIGRATIONS` that turns a record of
the previous format into one of the new. A new field that has a default needs no line in that step.
"""

import dataclasses
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from msgspec import inspect

from procdoe.core.design import Design
from procdoe.core.errors import InputError
from procdoe.core.levels import NamedLevels
from procdoe.core.variables import Parameter, get_names
from procdoe.estimation.comparison import Comparison
from procdoe.estimation.fit import Details, Fit
from procdoe.estimation.prediction import Prediction
from procdoe.files.formats.cells import LARGEST_FILE
from procdoe.planning.diagnosis import Diagnosis
from procdoe.planning.result import Result
from procdoe.planning.scoring import Score

RESULT_FORMAT = 3  # Of results and fits, and of scores and comparisons, which hold those.
_PRINTED_FORMAT = 1  # Of diagnoses and predictions, which are never read back.

Record = dict[str, Any]
Saved = Result | Fit | Comparison

# For each class that makes a whole record: its key "kind", and the properties that are written
# beside its fields for other programs to read.
_KINDS = {
    Result: ("design", ["converged", "standard_errors", "shares"]),
    Fit: ("fit", ["values", "standard_errors", "correlations", "undetermined"]),
    Comparison: (
        "comparison",
        [
            "winner",
            "rejected",
            "chi_square",
            "p_values",
            "aicc",
            "probabilities",
            "failures",
            "fits",
        ],
    ),
    Score: ("score", ["run_factor"]),
    Diagnosis: ("diagnosis", ["ok"]),
    Prediction: ("prediction", []),
}


def _migrate_format_1(record: Record) -> None:
    """Format 2 added the details of a fit, and other fields that have defaults."""
    if record["kind"] == "fit":
        record["details"] = None


def _migrate_format_2(record: Record) -> None:
    """Format 3 added the noise model. Before it, all readings were ordinary and independent."""
    if details := record.get("details"):
        shape = np.shape(record["measured"])
        details["runs"] = list(range(shape[0]))
        details["times"] = np.full(shape, np.nan)
        details["censoring"] = np.zeros(shape)
        details["noise"] = {"sigmas": details["sigmas"]}
    for standing in record.get("standings", {}).values():
        standing["deviance"] = standing["chi_square"]


# The step for format n changes a record in place into one of format n + 1. It is called for every
# record with a "kind", also for a fit that is nested in a design or in a comparison.
_MIGRATIONS = {1: _migrate_format_1, 2: _migrate_format_2}


def to_json(record: Record) -> str:
    """Return strict JSON, in which NaN and infinity are null. Each key of `record` gets a line."""
    lines = (f" {json.dumps(key)}: {json.dumps(_to_plain(value))}" for key, value in record.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def build_record(source: Saved | Score | Diagnosis | Prediction) -> Record:
    """Return the record of `source` in the current format, ready for `to_json`."""
    kind, properties = _KINDS[type(source)]
    record = {
        "format": _PRINTED_FORMAT if isinstance(source, Diagnosis | Prediction) else RESULT_FORMAT,
        "kind": kind,
        **{name: getattr(source, name) for name in properties},
        **vars(source),
    }
    if isinstance(source, Result):
        record["inputs"] = source.design.inputs
    record = _to_plain(record)
    if isinstance(source, Comparison):
        for standing in record["standings"].values():
            del standing["fit"]  # It is stored under "fits".
    return record


def build_design_rows(design: Design) -> list[Record]:
    """Return a row for each experiment: its inputs by name, its weight, and any runs."""
    rows = [
        {"inputs": dict(zip(get_names(design.inputs), point, strict=True)), "weight": weight}
        for point, weight in zip(design.points, design.weights, strict=True)
    ]
    if design.runs is not None:
        for row, runs in zip(rows, design.runs, strict=True):
            row["runs"] = runs
    return rows


def read_record(path: Path) -> Saved:
    """Load a design, a fit or a comparison that was stored in the current or an older format.

    Raises InputError if the file cannot be read, is damaged, or has a newer format.
    """
    try:
        if path.stat().st_size > 10 * LARGEST_FILE:
            raise InputError(
                f"{path} is larger than the limit of {LARGEST_FILE // 10**8} GB for a result."
            )
        record = json.loads(path.read_bytes())
        if record["format"] > RESULT_FORMAT:
            raise InputError(f"{path} has the newer format {record['format']}. Upgrade procdoe.")
        cls = {"fit": Fit, "comparison": Comparison}.get(record["kind"], Result)
        fields = _restore(record, inspect.type_info(cls))
        return msgspec.convert(fields, cls, strict=False, dec_hook=_decode_custom)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}.") from error
    except (
        msgspec.ValidationError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
    ) as error:
        raise InputError(
            f"{path} is not a complete procdoe result ({type(error).__name__}: {error}). "
            "Load the result.json or fit.json that procdoe wrote."
        ) from error


def _to_plain(value: Any) -> Any:
    """Convert `value` to the types of JSON, with None for NaN and infinity.

    msgspec's encoder cannot do this, because it takes named levels for a plain tuple.
    """
    if type(value) in _KINDS:
        return build_record(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    elif isinstance(value, NamedLevels):
        value = {name: level for level, name in value.names.items()}
    elif isinstance(value, Design):
        value = build_design_rows(value)
    elif isinstance(value, Details):  # A reading at steady state has the time "inf".
        tables = {"times": value.times, "points": value.points}
        value = vars(value) | {
            key: np.where(np.isinf(table), "inf", table.astype(object))
            for key, table in tables.items()
        }
    elif dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        return {key: _to_plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_to_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _restore(value: Any, schema: inspect.Type) -> Any:
    """Prepare stored JSON for `msgspec.convert`, by walking it beside its `schema`.

    A null in a float becomes NaN or infinity again, and the record of each dataclass is migrated
    and rearranged into its fields. What does not fit the schema is left for msgspec to report.
    """
    match schema, value:
        case inspect.FloatType(), None:
            return math.nan
        case inspect.Metadata(extra={"null": infinity}), None:
            return infinity
        case inspect.UnionType(types=[first, *_]), dict() | list():  # Such as `Fit | None`.
            return _restore(value, first)
        case inspect.DictType(value_type=item), dict():
            return {key: _restore(entry, item) for key, entry in value.items()}
        case inspect.CollectionType(item_type=item), list():
            return [_restore(entry, item) for entry in value]
        case inspect.TupleType(item_types=items), list():
            return [_restore(*pair) for pair in zip(value, items, strict=True)]
        case inspect.DataclassType(cls=cls, fields=fields), dict():
            _rearrange(value, cls)
            return {
                field.name: _restore(value[field.name], field.type)
                for field in fields
                if field.name in value
            }
    return value


def _rearrange(record: Record, cls: type) -> None:
    """Migrate the record of a `cls` in place, and undo where it is not stored field by field."""
    if cls in _KINDS:
        for number in range(record["format"], RESULT_FORMAT):
            _MIGRATIONS[number](record)
    if cls is Parameter:
        for bound in ("lower", "upper"):
            if record[bound] is None:  # No bound, which is the default.
                del record[bound]
    if cls in (Result, Fit):
        for index, row in enumerate(record["covariance"]):
            if row[index] is None:  # The parameter is not determined.
                row[index] = math.inf
    if cls is Result:
        rows = record["design"]
        inputs = record["inputs"]
        record["design"] = {
            "inputs": inputs,
            "points": [[row["inputs"][item["name"]] for item in inputs] for row in rows],
            "weights": [row["weight"] for row in rows],
            "runs": [row["runs"] for row in rows] if "runs" in rows[0] else None,
        }
    if cls is Comparison:
        for name, standing in record["standings"].items():
            standing["fit"] = record["fits"][name]
            # AICc is NaN without a fit, and infinite for a fit to too few readings.
            if standing["aicc"] is None and standing["chi_square"] is not None:
                standing["aicc"] = math.inf


def _decode_custom(cls: type, value: Any) -> Any:
    """Decode the types that msgspec does not know: arrays, with NaN for null, and `object`."""
    return np.array(value, dtype=float) if cls is np.ndarray else value
