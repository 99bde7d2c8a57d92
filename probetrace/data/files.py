"""Matrices in files, read when they are asked for."""

from collections.abc import Callable
from pathlib import Path

import scipy.sparse as sp

from probetrace.data.ensemble import Ensemble
from probetrace.formats.canonical import Stack
from probetrace.formats.matrix import content_of, may_hold_many, picked
from probetrace.formats.paths import find_files


class FileEnsemble(Ensemble):
    """The files that match `data`, in natural order."""

    thread_safe = True

    def __init__(self, data: str | list[str], count: Callable[[Path], int]) -> None:
        self.paths = find_files(data)
        counts = {path: count(path) for path in self.paths}
        self._places = [(path, n if counts[path] > 1 else None) for path in self.paths for n in range(counts[path])]
        self.count = len(self._places)

    def locate(self, index: int) -> tuple[Path, int | None]:
        """The file, and the place in it if it holds several."""
        return self._places[index]

    def name(self, index: int) -> str:
        path, place = self.locate(index)
        return str(path) if place is None else f"{path}[{place}]"


class MatrixFiles(FileEnsemble):
    """M = shift + scale * (the file's matrix). `variable` names the matrix in a file that holds several."""

    def __init__(
        self, data: str | list[str], variable: str | None = None, scale: float = 1.0, shift: float = 0.0
    ) -> None:
        self.variable, self.scale, self.shift = variable, scale, shift
        self._stacks: dict[Path, Stack] = {}
        super().__init__(data, self._count)

    def _count(self, path: Path) -> int:
        """A stack is kept, since most formats would have to be read whole again for each of its matrices."""
        if may_hold_many(path) and isinstance(content := content_of(path, self.variable), Stack):
            self._stacks[path] = content
            return content.size
        return 1

    def __getitem__(self, index: int) -> sp.csr_matrix:
        path, place = self.locate(index)
        matrix = picked(self._stacks.get(path) or content_of(path, self.variable), place, str(path))
        if (self.scale, self.shift) == (1, 0):
            return matrix
        return self.scale * matrix + self.shift * sp.eye(*matrix.shape, format="csr")
