"""Finished evaluations on disk, so that an interrupted study resumes where it stopped."""

import contextlib
import hashlib
import json
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from procdoe.core.checks import Array
from procdoe.core.errors import InputError
from procdoe.core.variables import names
from procdoe.models.kernel import Response
from procdoe.models.spec import ModelSpec

JOURNAL_FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"pdoe")
_ARRAYS = ("outputs", "jacobians", "slacks", "memory")
_SCHEMA = f"""
    BEGIN IMMEDIATE;
    CREATE TABLE IF NOT EXISTS evaluations (
        model TEXT, parameters TEXT, point TEXT, failure TEXT, response TEXT NOT NULL,
        PRIMARY KEY (model, parameters, point)
    );
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {JOURNAL_FORMAT};
    COMMIT;
"""


class Journal:
    """An entry is served only for the same model, parameter values and point, to the last bit."""

    def __init__(self, path: str | os.PathLike[str], model: ModelSpec) -> None:
        self._path = Path(path)
        variables = [names(group) for group in (model.inputs, model.parameters, model.outputs)]
        identity = json.dumps([variables, model.kernel.fingerprint()])
        self.model_key = hashlib.sha256(identity.encode()).hexdigest()
        self._open = False

    def holds_only_other_models(self) -> bool:
        with self._access() as database:
            keys = {row[0] for row in database.execute("SELECT DISTINCT model FROM evaluations")}
        return bool(keys) and self.model_key not in keys

    def read(self, point: Array, theta: Array) -> Response | None:
        with self._access() as database:
            row = database.execute(
                "SELECT failure, response FROM evaluations WHERE (model, parameters, point) = (?, ?, ?)",
                self._key(point, theta),
            ).fetchone()
            if row is None:
                return None
            stored = json.loads(row[1])
            outputs, jacobians, slacks, memory = (
                np.array([stored[n]], dtype=float) for n in _ARRAYS
            )
            failures = {} if row[0] is None else {0: row[0]}
            doubts = {0: stored["doubt"]} if stored["doubt"] else {}
            return Response(outputs, jacobians, slacks, memory, failures, doubts, stored["calls"])

    def write(self, point: Array, theta: Array, response: Response) -> None:
        stored = {name: getattr(response, name)[0].tolist() for name in _ARRAYS}
        stored |= {"doubt": response.doubts.get(0), "calls": response.calls}
        with self._access() as database:
            database.execute(
                "INSERT OR REPLACE INTO evaluations VALUES (?, ?, ?, ?, ?)",
                (*self._key(point, theta), response.failures.get(0), json.dumps(stored)),
            )

    def forget_failures(self) -> None:
        with self._access() as database:
            database.execute(
                "DELETE FROM evaluations WHERE model = ? AND failure IS NOT NULL", (self.model_key,)
            )

    def close(self) -> None:
        if self._open:
            self._database.close()
            self._open = False

    def _key(self, point: Array, theta: Array) -> tuple[str, str, str]:
        return self.model_key, json.dumps(theta.tolist()), json.dumps(point.tolist())

    @contextlib.contextmanager
    def _access(self) -> Iterator[sqlite3.Connection]:
        try:
            if not self._open:
                self._connect()
            yield self._database
        except (sqlite3.Error, OSError, json.JSONDecodeError) as error:
            raise InputError(
                f"Cannot use the journal {self._path}: {error}. Check the disk, or move the file "
                "away to start afresh."
            ) from error

    def _connect(self) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        # Without a transaction of ours, each statement is on disk when it returns.
        self._database = database = sqlite3.connect(self._path, timeout=60, isolation_level=None)
        self._open = True
        if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            database.executescript(_SCHEMA)
        if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise InputError(f"{self._path} is another program's database. Choose another path.")
        if (found := database.execute("PRAGMA user_version").fetchone()[0]) > JOURNAL_FORMAT:
            raise InputError(
                f"The journal {self._path} has the newer format {found}. Upgrade procdoe."
            )
