"""Finished evaluations in an SQLite file, so that an interrupted study resumes where it stopped.

The table `evaluations` has a row for each model, point and set of parameter values. Its
`response` is a JSON object, and its `failure` is the cause of a failure or NULL. The table
`studies` names each model's latest study, with the last row that was there when it began.

Format 2 added the table `studies`, and format 3 the keys "time_limit", "effects", "errors" and
"files" of a response. An older file gets the present format's number when it is opened, and its
rows stay as they are.
"""

import contextlib
import json
import math
import os
import re
import sqlite3
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from procdoe.core.aliases import Array, FilePath
from procdoe.core.errors import InputError
from procdoe.models.backend import Response
from procdoe.models.blackbox.failures import CallError

Place = tuple[tuple[float, ...], tuple[float, ...]]  # A point and the parameters' values.
Entries = dict[Place, Response]  # Each response is that of one point.
JOURNAL_FORMAT = 3
_APPLICATION_ID = int.from_bytes(b"pdoe")  # It tells a journal from other SQLite files.
# The arrays of a `Response`, by their keys in a stored entry.
_ARRAYS = {
    "outputs": "outputs",
    "jacobians": "jacobians",
    "slacks": "slacks",
    "memory": "solver_state",
}
_SCHEMA = f"""
    BEGIN IMMEDIATE;
    CREATE TABLE IF NOT EXISTS evaluations (
        model TEXT, parameters TEXT, point TEXT, failure TEXT, response TEXT NOT NULL,
        PRIMARY KEY (model, parameters, point)
    );
    CREATE TABLE IF NOT EXISTS studies (model TEXT PRIMARY KEY, study TEXT, last_row INTEGER);
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {JOURNAL_FORMAT};
    COMMIT;
"""


@dataclass(frozen=True, eq=False)
class JournalFile:
    """The path of a journal, with what all studies within one public call share about it."""

    path: FilePath
    is_trusted: bool = False  # The user vouches for entries under other fingerprints.
    # By fingerprint: the key of the entries that this call has checked already.
    checked: dict[str, str] = field(default_factory=dict)
    computed: set[Place] = field(default_factory=set)  # The entries that this call has written.
    notes: list[str] = field(default_factory=list)  # Why entries were not used.
    siblings: dict[str, "JournalFile"] = field(default_factory=dict)  # Of rivals and of rigs.

    def __fspath__(self) -> str:
        return os.fspath(self.path)


class Journal:
    """Reads and writes one journal, which is opened or created when it is first needed.

    Entries go by a model's key, and then by their point and parameter values, to the last bit.
    Any trouble with the file raises InputError.
    """

    def __init__(self, path: FilePath) -> None:
        self._path = Path(path)
        self._database: sqlite3.Connection | None = None

    def list_models(self) -> list[str]:
        """Return the models' keys, beginning with the one that was written last."""
        with self._access() as database:
            query = "SELECT model FROM evaluations GROUP BY model ORDER BY max(rowid) DESC"
            return [model for (model,) in database.execute(query)]

    def read_all(self, model: str, last_row: float = math.inf) -> Entries:
        """Return a model's entries up to `last_row`, in the order in which they were written."""
        return self._select("model = ? AND rowid <= ?", model, last_row)

    def read(self, model: str, place: Place) -> Response | None:
        condition = "(model, point, parameters) = (?, ?, ?)"
        return self._select(condition, model, *map(json.dumps, place)).get(place)

    def write(self, model: str, entries: Mapping[Place, Response]) -> None:
        """Store `entries` in one transaction. Only a failure is ever replaced."""
        with self._access() as database, database:
            database.execute("BEGIN IMMEDIATE")
            for place, response in entries.items():
                database.execute(
                    "INSERT INTO evaluations (model, point, parameters, failure, response) "
                    "VALUES (?, ?, ?, ?, ?) ON CONFLICT (model, parameters, point) "
                    "DO UPDATE SET failure = excluded.failure, response = excluded.response "
                    "WHERE failure IS NOT NULL",
                    (model, *map(json.dumps, place), *_encode_response(response)),
                )

    def begin_study(self, model: str, study: str, *, afresh: bool) -> int:
        """Make `study` the model's latest, and return the last row that it inherits.

        A new study inherits all rows. The latest study, when it resumes, inherits the same rows as
        at first, so that it asks for the same points again. With `afresh` it counts as a new one.
        """
        with self._access() as database:
            query = "SELECT last_row FROM studies WHERE (model, study) = (?, ?)"
            row = database.execute(query, (model, study)).fetchone()
            if afresh or row is None:
                row = database.execute("SELECT coalesce(max(rowid), 0) FROM evaluations").fetchone()
                database.execute("REPLACE INTO studies VALUES (?, ?, ?)", (model, study, *row))
            return row[0]

    def forget_failures(self, model: str) -> None:
        with self._access() as database:
            database.execute(
                "DELETE FROM evaluations WHERE model = ? AND failure IS NOT NULL", (model,)
            )

    def close(self) -> None:
        if self._database:
            self._database.close()
            self._database = None

    def _select(self, condition: str, *values: object) -> Entries:
        """Return the entries that meet an SQL `condition`, with `values` for its placeholders."""
        with self._access() as database:
            rows = database.execute(
                f"SELECT point, parameters, failure, response FROM evaluations WHERE {condition} "
                "ORDER BY rowid",
                values,
            )
            return {
                (tuple(json.loads(point)), tuple(json.loads(theta))): _decode_response(*stored)
                for point, theta, *stored in rows
            }

    @contextlib.contextmanager
    def _access(self) -> Iterator[sqlite3.Connection]:
        """Give the open database, and turn errors of the file within the block into InputError."""
        try:
            yield self._database or self._connect()
        except (sqlite3.Error, OSError, json.JSONDecodeError, KeyError) as error:
            raise InputError(
                f"Cannot use the journal {self._path}: {error}. Check the disk, or move the file "
                "away to start afresh."
            ) from error

    def _connect(self) -> sqlite3.Connection:
        """Open the file, check that it is a journal, and bring it to the present format."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        # Without a transaction of ours, each statement is on disk when it returns.
        database = sqlite3.connect(self._path, timeout=60, isolation_level=None)
        self._database = database
        tables, application, version = database.execute(
            "SELECT (SELECT count(*) FROM sqlite_master), application_id, user_version "
            "FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and application != _APPLICATION_ID:
            raise InputError(f"{self._path} is another program's database. Choose another path.")
        if tables and version > JOURNAL_FORMAT:
            raise InputError(
                f"The journal {self._path} has the newer format {version}. Upgrade procdoe."
            )
        if not tables or version < JOURNAL_FORMAT:
            database.executescript(_SCHEMA)
        return database


def as_journal_file(journal: FilePath) -> JournalFile:
    return journal if isinstance(journal, JournalFile) else JournalFile(journal)


def get_rival_journal(journal: FilePath | None, number: int) -> FilePath | None:
    """Return the journal of the rival model `number`. Model 0 uses `journal` itself.

    Each rival has a file of its own, since models from one study file may share a fingerprint.
    """
    return _get_sibling(journal, f"-rival-{number}") if number else journal


def get_rig_journal(journal: FilePath | None, name: str) -> FilePath | None:
    """Return the journal of the rig `name`, which has a file of its own as a rival has."""
    return _get_sibling(journal, f".{name}") if name else journal


def _get_sibling(journal: FilePath | None, ending: str) -> FilePath | None:
    """Return the journal whose file has the same name, but for an `ending` before the suffix."""
    if journal is None:
        return None
    path = Path(journal)
    file = as_journal_file(journal)
    sibling = JournalFile(path.with_stem(path.stem + ending), file.is_trusted)
    return file.siblings.setdefault(ending, sibling)


def make_job(place: Place) -> tuple[Array, Array]:
    """Return the point (1, inputs) and the parameter values of a place, as a backend takes them."""
    return np.array([place[0]]), np.array(place[1])


def _encode_response(response: Response) -> tuple[str | None, str]:
    """Return the columns `failure` and `response` for the response of one point."""
    cause = response.failures.get(0)
    stored = {key: getattr(response, name)[0].tolist() for key, name in _ARRAYS.items()}
    stored.update(
        calls=response.calls, time_limit=getattr(cause, "time_limit", None), files=response.files
    )
    if response.errors:
        stored["errors"] = response.errors[0].tolist()
    if response.effects is not None:
        stored["effects"] = response.effects[0].tolist()
    return cause, json.dumps(stored)


def _decode_response(cause: str | None, text: str) -> Response:
    """Return the response of one point from the columns `failure` and `response`."""
    stored = json.loads(text)
    arrays: dict[str, Any] = {name: np.array([stored[key]], float) for key, name in _ARRAYS.items()}
    response = Response(**arrays, calls=stored["calls"], files=stored.get("files", {}))
    if "effects" in stored:
        response.effects = np.array([stored["effects"]], float)
    if "errors" in stored:
        response.errors[0] = np.array(stored["errors"])
    if cause is not None:
        # Formats 1 and 2 have the time limit nowhere but in the text of the cause.
        if found := re.search(r"time limit of (\d+\.?\d*(e[-+]\d+)?) s", cause):
            stored.setdefault("time_limit", float(found[1]))
        response.failures[0] = CallError(cause, stored.get("time_limit")).cause
    return response
