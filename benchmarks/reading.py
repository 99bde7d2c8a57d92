"""Matrix Market reading time as ratios: against scipy.io.mmread, and at ten times the size.

Run: python benchmarks/reading.py
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import scipy.io
import scipy.sparse

from probetrace.formats.matrix import read_matrix

ENTRIES_PER_ROW = 9  # as in a two-dimensional Wilson operator
SIZES = (128, 1_280, 12_800, 128_000)
ROUNDS = 7


def read_with_scipy(path: Path) -> scipy.sparse.csr_matrix:
    return scipy.io.mmread(path).tocsr()


def cpu_seconds(read: Callable[[Path], object], path: Path) -> float:
    """The time of all threads together, which other work on the machine disturbs less than it does the clock."""
    start = time.process_time()
    read(path)
    return time.process_time() - start


def main() -> None:
    times: dict[tuple[int, Callable], list[float]] = {}
    with tempfile.TemporaryDirectory() as folder:
        paths = {size: Path(folder) / f"{size}.mtx" for size in SIZES}
        for size, path in paths.items():
            scipy.io.mmwrite(path, scipy.sparse.random(size, size, ENTRIES_PER_ROW / size, dtype=complex, rng=0))
        # Each round measures every case, so that a busy moment cannot favour one of them.
        for _ in range(ROUNDS):
            for size, path in paths.items():
                for read in (read_matrix, read_with_scipy):
                    times.setdefault((size, read), []).append(cpu_seconds(read, path))

    print(f"{'complex entries':>15}  {'CPU ms':>8}  {'/ scipy.io.mmread':>17}  {'/ a tenth the size':>18}")
    previous = None
    for size in SIZES:
        ours, theirs = min(times[size, read_matrix]), min(times[size, read_with_scipy])
        growth = f"{ours / previous:.1f}" if previous else ""
        print(f"{size * ENTRIES_PER_ROW:>15,}  {1000 * ours:>8.1f}  {ours / theirs:>17.1f}  {growth:>18}")
        previous = ours


if __name__ == "__main__":
    main()
