"""What lies around each row: a few of its own figures, and their averages over walks of rising length."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from probetrace.base.parallel import thread_map
from probetrace.linalg.arrays import CPU
from probetrace.linalg.cost import charge
from probetrace.linalg.kernels.compiler import kernel
from probetrace.linalg.kernels.csr import Csr, row_product
from probetrace.linalg.kernels.lanes import WIDTH, empty_blocks, store
from probetrace.linalg.walks.closed import torch_coo
from probetrace.linalg.walks.splitting import Splitting

FIGURES = WIDTH
# Added at each step, so that every figure has a logarithm and none sinks to a denormal number, which is slow.
_FLOOR = np.float32(1e-9)
_STRETCH = 2**15


def surroundings(split: Splitting, walks: Tensor, unit: float, lengths: Sequence[int], compiled: bool = True) -> Tensor:
    """P^k f for each of the rising `lengths` k, as a positive single-precision tensor of shape (lengths, L, FIGURES).

    P is |J|, scaled down in any row whose sum exceeds 1. The figures f are made of the leak, which is what a row of P
    lacks of 1, of |w_0| in the given unit, and of the shortest and longest even walks over w_0.
    """
    charge(products=FIGURES * lengths[-1])
    device, links, top = walks.device, split.links, (len(walks) - 1) // 2 * 2
    own, short, long = (abs(walks[length].cpu().numpy()) for length in (0, 2, top))
    sizes = abs(split.hops), abs(split.roots) if split.hermitian else np.ones(split.size)
    weights, found = _weighed(split.csr, *sizes, own, short, long, unit, len(lengths))
    if not compiled or device != CPU:
        return _in_torch(torch_coo(links.holding(weights), device), torch.tensor(found[0], device=device), lengths)
    chances, latest = split.csr._replace(values=weights), found[0]
    for length in range(1, lengths[-1] + 1):
        following = found[lengths.index(length) if length in lengths else len(lengths) + length % 2]
        thread_map(
            lambda row, source=latest, result=following: _averaged(chances, source, result, row),  # type: ignore[misc]
            range(0, split.size, _STRETCH),
            work=len(weights) * WIDTH,
        )
        latest = following
    return torch.from_numpy(found[: len(lengths)])


def _in_torch(chances: Tensor, figures: Tensor, lengths: Sequence[int]) -> Tensor:
    kept = [figures]
    for length in range(1, lengths[-1] + 1):
        figures = torch.sparse.mm(chances, figures) + float(_FLOOR)
        kept += [figures] * (length in lengths)
    return torch.stack(kept)


@kernel
def _weighed(
    hops: Csr,
    sizes: np.ndarray,
    roots: np.ndarray,
    own: np.ndarray,
    short: np.ndarray,
    long: np.ndarray,
    unit: float,
    kept: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The entries of P, and blocks for its products, of which the first holds the figures."""
    weights = np.empty(len(sizes), np.float32)
    found = empty_blocks(kept + 2, len(own), weights)
    figures = found[0]
    for row in range(len(own)):
        total, begin, end = 0.0, np.uint64(hops.starts[row]), np.uint64(hops.starts[row + 1])
        for link in range(begin, end):
            weights[link] = weight = sizes[link] * roots[row] / roots[hops.columns[link]]
            total += weight
        if total > 1:
            for link in range(begin, end):
                weights[link] /= total
        leak, size, inverse = max(1 - total, 0.0), own[row] / unit, 1 / max(own[row], 1e-300)
        figures[row, 0], figures[row, 1], figures[row, 2], figures[row, 3] = 1, leak, np.sqrt(leak), size
        figures[row, 4], figures[row, 5] = np.sqrt(size), short[row] * inverse
        figures[row, 6], figures[row, 7] = long[row] * inverse, long[row] / unit
        for column in range(WIDTH):
            figures[row, column] += _FLOOR
    return weights, found


@kernel
def _averaged(chances: Csr, source: np.ndarray, result: np.ndarray, first: int) -> None:
    for row in range(first, min(first + _STRETCH, len(source))):
        store(result, row, row_product(chances, source, row) + _FLOOR)
