"""Matrices in files, read when they are asked for."""

from pathlib import Path

import scipy.sparse as sp

from probetrace.data.ensemble import Ensemble
from probetrace.formats.matrix import read_matrix
from probetrace.formats.paths import find_files


class FileEnsemble(Ensemble):
    """The files that match `data`, in natural order."""

    thread_safe = True

    def __init__(self, data: str | list[str]) -> None:
        self.paths = find_files(data)
        self.count = len(self.paths)

    def locate(self, index: int) -> tuple[Path, int | None]:
        """The file, and the place in it if it holds several."""
        return self.paths[index], None

    def name(self, index: int) -> str:
        path, place = self.locate(index)
        return str(path) if place is None else f"{path}[{place}]"


class MatrixFiles(FileEnsemble):
    """M = shift + scale * (the file's matrix). `variable` names the matrix in a file that holds several."""

    def __init__(
        self, data: str | list[str], variable: str | None = None, scale: float = 1.0, shift: float = 0.0
    ) -> None:
        super().__init__(data)
        self.variable, self.scale, self.shift = variable, scale, shift

    def __getitem__(self, index: int) -> sp.csr_matrix:
        matrix = read_matrix(self.paths[index], self.variable)
        if (self.scale, self.shift) == (1, 0):
            return matrix
        return self.scale * matrix + self.shift * sp.eye(*matrix.shape, format="csr")
