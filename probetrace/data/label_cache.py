"""Labels on disk, in SQLite. Each is tied to its matrix's content, so any runs may share one file."""

import json
import math
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from filelock import Timeout

from probetrace.base.errors import InputError
from probetrace.base.locks import has_locks, is_writable, lock_at
from probetrace.estimators.estimate import Estimate, Scatter

FORMAT_VERSION = 2
FILE_NAME = "labels.sqlite"

_APPLICATION_ID = int.from_bytes(b"prtr")
_SCHEMA = (
    "CREATE TABLE traces (method TEXT, matrix TEXT, real REAL NOT NULL, imag REAL, noise REAL, "
    "solves INTEGER NOT NULL, slack REAL NOT NULL, seconds REAL NOT NULL, PRIMARY KEY (method, matrix)) WITHOUT ROWID",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)
_KEYS_PER_QUERY, _PATIENCE = 500, 60


class LabelCache:
    """Without a path, or with one that cannot be written, new labels are kept in memory."""

    def __init__(self, path: Path | None) -> None:
        self.path, self._memory = path, None
        if path is not None and not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
        self._lockless = path is not None and not has_locks(path.parent)
        if path is None or (path.exists() and not is_writable(path)):
            memory = sqlite3.connect(":memory:", check_same_thread=False)
            if path is not None:
                with self._transaction("?immutable=1") as database:
                    database.backup(memory)
            self._memory = memory
        with self._transaction() as database:
            database.execute("BEGIN IMMEDIATE")
            is_new = not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]
            if not is_new and database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
                raise InputError(f"{path} is a database, but not a label cache")
            if (version := database.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has label cache format {version}, but this probetrace reads formats 1 to {FORMAT_VERSION}"
                )
            for statement in _SCHEMA if version < FORMAT_VERSION else ():
                database.execute(statement)

    @contextmanager
    def _transaction(self, options: str = "") -> Iterator[sqlite3.Connection]:
        try:
            with ExitStack() as stack:
                connection = self._memory
                if connection is None and self.path is not None:
                    if self._lockless and not options:
                        stack.enter_context(lock_at(self.path.with_name(f".{self.path.name}.lock"), _PATIENCE))
                        options = "?nolock=1"
                    address = self.path.absolute().as_uri() + options
                    connection = stack.enter_context(closing(sqlite3.connect(address, _PATIENCE, uri=True)))
                assert connection is not None
                yield stack.enter_context(connection)
        except Timeout as failure:
            raise InputError(f"{self.path} is locked; if no run is using it, remove {failure.lock_file}") from None
        except sqlite3.OperationalError as failure:
            raise InputError(f"cannot use the label cache {self.path}: {failure}") from None
        except sqlite3.DatabaseError as failure:
            raise InputError(f"{self.path} is not a label cache, or is damaged: {failure}") from None

    def fetch(self, method: str, keys: Sequence[str]) -> dict[str, Estimate]:
        found: dict[str, Estimate] = {}
        with self._transaction() as database:
            for start in range(0, len(keys), _KEYS_PER_QUERY):
                part = keys[start : start + _KEYS_PER_QUERY]
                query = f"SELECT * FROM traces WHERE method = ? AND matrix IN ({','.join('?' * len(part))})"
                found |= {row[1]: _label(*row[2:]) for row in database.execute(query, [method, *part])}
        return found

    def store(self, method: str, labels: Mapping[str, Estimate]) -> None:
        rows = []
        for key, it in labels.items():
            imag, slack = it.value.imag if isinstance(it.value, complex) else None, (it.scatter or Scatter()).slack
            rows.append((method, key, it.value.real, imag, it.noise, it.solves, slack, it.seconds))
        with self._transaction() as database:
            database.executemany("INSERT OR IGNORE INTO traces VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)

    def unchecked(self) -> tuple[Any, dict[str, str], dict[str, dict[str, Estimate]]] | None:
        """What format 1 holds, tied to names only: its source, its files' digests, and labels by method and name."""
        with self._transaction() as database:
            if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'labels'").fetchone():
                return None
            labels: dict[str, dict[str, Estimate]] = {}
            for method, name, *values in database.execute("SELECT * FROM labels"):
                labels.setdefault(method, {})[name] = _label(*values)
            source = database.execute("SELECT description FROM source").fetchone()
            return json.loads(source[0]), dict(database.execute("SELECT key, digest FROM matrices")), labels

    def mark_checked(self, method: str, names: Sequence[str]) -> None:
        """For labels of format 1 that have been stored again under their content."""
        with self._transaction() as database:
            database.executemany("DELETE FROM labels WHERE method = ? AND key = ?", [(method, each) for each in names])


def _label(
    real: float, imag: float | None, noise: float | None, solves: int, slack: float = 0, seconds: float = 0
) -> Estimate:
    noise, value = math.nan if noise is None else noise, real if imag is None else complex(real, imag)
    return Estimate(value, math.hypot(noise, slack), solves, seconds=seconds, scatter=Scatter(noise, slack=slack))
