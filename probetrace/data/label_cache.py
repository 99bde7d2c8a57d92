"""Labels on disk, in SQLite: each write is atomic, and several runs may share one file."""

import json
import math
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from probetrace.base.errors import InputError
from probetrace.estimators.estimate import Estimate
from probetrace.runs.config import differences

FORMAT_VERSION = 1
FILE_NAME = "labels.sqlite"

_APPLICATION_ID = int.from_bytes(b"prtr")
_SCHEMA = (
    "CREATE TABLE source (description TEXT NOT NULL)",
    "CREATE TABLE matrices (key TEXT PRIMARY KEY, digest TEXT NOT NULL) WITHOUT ROWID",
    "CREATE TABLE labels (method TEXT, key TEXT, real REAL NOT NULL, imag REAL, error REAL, solves INTEGER NOT NULL, "
    "PRIMARY KEY (method, key)) WITHOUT ROWID",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)
_KEYS_PER_QUERY = 500


class LabelCache:
    def __init__(self, path: Path) -> None:
        self.path = path

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self.path, timeout=60)) as connection, connection:
                yield connection
        except sqlite3.OperationalError as failure:
            raise InputError(f"cannot use the label cache {self.path}: {failure}") from None
        except sqlite3.DatabaseError as failure:
            raise InputError(f"{self.path} is not a label cache, or is damaged: {failure}") from None

    def claim(self, source: Mapping[str, Any], digests: Mapping[str, str]) -> None:
        """Create the cache for these matrices, or verify that it was made for them."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self._transaction() as database:
            database.execute("BEGIN IMMEDIATE")
            if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                for statement in _SCHEMA:
                    database.execute(statement)
            if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
                raise InputError(f"{self.path} is a database, but not a label cache")
            if (version := database.execute("PRAGMA user_version").fetchone()[0]) != FORMAT_VERSION:
                raise InputError(
                    f"{self.path} has label cache format {version}, but this probetrace reads format {FORMAT_VERSION}"
                )
            if not database.execute("SELECT 1 FROM labels LIMIT 1").fetchone():
                # Nothing can be stale yet, so a run that stopped on a bad file can start again once it is mended.
                database.execute("DELETE FROM source")
                database.execute("DELETE FROM matrices")
                database.execute("INSERT INTO source VALUES (?)", [json.dumps(source)])
            stored = json.loads(database.execute("SELECT description FROM source").fetchone()[0])
            changes = list(differences(stored, json.loads(json.dumps(source))).values())
            known = dict(database.execute("SELECT key, digest FROM matrices"))
            changes += [f"{key} has changed" for key, digest in digests.items() if known.get(key, digest) != digest]
            if changes:
                more = f" (and {len(changes) - 5} more)" if len(changes) > 5 else ""
                raise InputError(
                    f"the label cache {self.path} was made for other matrices: {'; '.join(changes[:5])}{more}. "
                    "Restore them, or start a new run with another labels.cache."
                )
            database.executemany("INSERT OR IGNORE INTO matrices VALUES (?, ?)", digests.items())

    def fetch(self, method: str, keys: Sequence[str]) -> dict[str, Estimate]:
        found = {}
        with self._transaction() as database:
            for start in range(0, len(keys), _KEYS_PER_QUERY):
                part = keys[start : start + _KEYS_PER_QUERY]
                marks = ",".join("?" * len(part))
                query = f"SELECT key, real, imag, error, solves FROM labels WHERE method = ? AND key IN ({marks})"
                for key, real, imag, error, solves in database.execute(query, [method, *part]):
                    value = real if imag is None else complex(real, imag)
                    found[key] = Estimate(value, math.nan if error is None else error, solves)
        return found

    def store(self, method: str, labels: Mapping[str, Estimate]) -> None:
        rows = [
            (method, key, it.value.real, it.value.imag if isinstance(it.value, complex) else None, it.error, it.solves)
            for key, it in labels.items()
        ]
        with self._transaction() as database:
            database.executemany("INSERT OR IGNORE INTO labels VALUES (?, ?, ?, ?, ?, ?)", rows)
