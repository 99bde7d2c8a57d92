"""A run's folder: one run at a time, and nothing finished is overwritten. Only rank 0 touches it."""

import itertools
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, SoftFileLock, Timeout

from probetrace.base.distributed import on_first_rank, rank
from probetrace.base.errors import InputError
from probetrace.base.locks import lock_at
from probetrace.base.storage import as_json, as_yaml, write_atomically
from probetrace.data import label_cache
from probetrace.estimators import checkpoint
from probetrace.estimators.estimator import Estimator
from probetrace.runs.config import as_mapping
from probetrace.runs.settings import Settings

LOGS = Path("lightning_logs")


class RunFolder:
    """`path`, or else the first free one of `lightning_logs/NAME`, `NAME_2`, ...; a resumed run takes the last used."""

    def __init__(self, path: Path | None, name: str = "run", quiet: bool = False) -> None:
        self.chosen, self.name, self.quiet = path is not None, name, quiet
        #: The one that was saved last.
        self.model: Estimator | None = None
        self.path = path.expanduser() if path else LOGS / name

    @property
    def checkpoint(self) -> Path:
        return self.path / checkpoint.FILE_NAME

    @property
    def summary(self) -> Path:
        return self.path / "summary.json"

    def label_cache(self, settings: Settings) -> Path:
        return Path(settings.labels.cache).expanduser() if settings.labels.cache else self.path / label_cache.FILE_NAME

    def has_checkpoint(self) -> bool:
        return on_first_rank(self.checkpoint.exists)

    def finished(self) -> bool:
        return on_first_rank(self.summary.exists)

    @contextmanager
    def claimed(self, resume: bool) -> Iterator[None]:
        self.path = on_first_rank(lambda: self._make(resume))
        lock = lock_at(self.path / ".lock", timeout=0)
        try:
            on_first_rank(lambda: self._take(lock, resume))
            yield
        finally:
            lock.release()

    def _make(self, resume: bool) -> Path:
        if self.chosen:
            self.path.mkdir(parents=True, exist_ok=True)
            return self.path
        paths = (LOGS / (self.name if number == 1 else f"{self.name}_{number}") for number in itertools.count(1))
        if resume:
            used = list(itertools.takewhile(Path.exists, paths))
            if not used:
                raise InputError(f"there is no run {self.path} to resume; name its folder with --out")
            return used[-1]
        LOGS.mkdir(exist_ok=True)
        while True:
            try:
                (path := next(paths)).mkdir()
            except FileExistsError:
                continue
            return path

    def _take(self, lock: BaseFileLock, resume: bool) -> None:
        try:
            lock.acquire()
        except Timeout:
            stale = f". If that run has crashed, remove {lock.lock_file}" * isinstance(lock, SoftFileLock)
            raise InputError(f"another run is using {self.path}; wait for it, or choose another --out{stale}") from None
        if self.summary.exists() and not (resume and self.checkpoint.exists()):
            raise InputError(f"{self.path} holds a finished run; choose another --out")
        if self.checkpoint.exists() and not resume:
            raise InputError(f"{self.path} holds an unfinished run; add --resume, or choose another --out")
        action = (
            "Resuming in" if self.checkpoint.exists() else "No checkpoint yet; starting in" if resume else "Writing to"
        )
        if not self.quiet:
            print(f"{action} {self.path}", file=sys.stderr)

    def begin(self, settings: Settings) -> None:
        on_first_rank(lambda: write_atomically(self.path / "config.yaml", as_yaml(as_mapping(settings))))
        if rank() == 0:
            self.summary.unlink(missing_ok=True)

    def save(self, model: Estimator, training: dict[str, Any] | None) -> None:
        self.model = model
        on_first_rank(lambda: checkpoint.save(model, self.checkpoint, training))

    def finish(self, summary: dict[str, Any]) -> dict[str, Any]:
        """The summary is written last, so it marks a finished run."""
        on_first_rank(lambda: write_atomically(self.summary, as_json(summary)))
        return summary

    def read_summary(self) -> dict[str, Any]:
        return on_first_rank(lambda: json.loads(self.summary.read_text(encoding="utf-8")))
