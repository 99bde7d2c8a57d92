"""w_k = diag(J^k D^-1): the sum of the closed walks of length k from each row."""

import math

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.base.parallel import thread_map
from probetrace.linalg.arrays import CPU
from probetrace.linalg.cost import charge
from probetrace.linalg.kernels.lanes import WIDTH
from probetrace.linalg.stored import silence_beta_notice
from probetrace.linalg.walks.links import Links
from probetrace.linalg.walks.splitting import Splitting
from probetrace.linalg.walks.tiles import Programs, analyse, follow, lay_out

# A thread analyses so many steps at a time, of 12 bytes each. A pattern keeps programs up to so many bytes.
_ROOM, _KEPT_BYTES = 2**22, 2**28
# Rows are dealt out to threads in stretches. The torch path takes fewer, since it holds all their walks at once.
_STRETCH, _TORCH_ROWS = 2**15, 2**12
# Walks that take more steps than this for a row are never worth their price.
_MOST_STEPS = 5000


def closed_walks(split: Splitting, order: int, device: torch.device = CPU, compiled: bool = True) -> Tensor:
    """A row for each length from 0 to `order`, in double precision."""
    charge(products=order)
    return torch.from_numpy(_in_tiles(split, order)) if compiled and device == CPU else _in_torch(split, order, device)


def walk_price(split: Splitting, order: int) -> float:
    """In products with one vector, from the walks of a few rows. It lies between a first use and later ones."""
    links = split.links

    def steps() -> float:
        reached, total = np.linspace(0, split.size - 1, 6).astype(int)[1:-1].tolist(), 0.0
        fronts = [{each} for each in reached]
        for _ in range((order + 1) // 2):
            rows = [[links.columns[links.starts[row] : links.starts[row + 1]] for row in each] for each in fronts]
            total += sum(len(part) for each in rows for part in each) / len(fronts)
            if total > _MOST_STEPS:
                return math.inf
            fronts = [{row for part in each for row in part.tolist()} for each in rows]
        return total

    return (15 + 1.5 * links.remembered(("steps", order), steps)) / (0.15 * len(links.columns) / split.size + 0.9)


def _in_tiles(split: Splitting, order: int) -> np.ndarray:
    links, block, size = split.links, split.block, split.size
    places, length = links.remembered("places", lambda: lay_out(links.starts, links.columns))
    width = -(-size // WIDTH) * WIDTH
    hops = np.zeros((2 - split.hermitian, length), split.hops.dtype)
    hops[0][places] = split.hops
    scale, ends = np.ones(width, hops.dtype), np.zeros((2 * block - 1, width), hops.dtype)
    if split.hermitian:
        scale[:size] = split.inverse_blocks.ravel()
    else:
        hops[1][places] = split.hops.take(links.remembered("transposes", lambda: _transposes(links)))
        for row, column in np.ndindex(block, block):
            ends[row - column + block - 1, column:size:block] = split.inverse_blocks[:, row, column]
    walks, depth = np.empty((order + 1, width), hops.dtype), (order + 1) // 2
    kept: dict[int, Programs] = links.remembered(("programs", block, depth), dict)

    def stretch(row: int) -> None:
        stop = min(row + _STRETCH, size)
        while row < stop:
            if (programs := kept.get(row)) is None:
                found = analyse(links.starts, links.columns, places, block, depth, (row, stop), _ROOM)
                if not len(found[0]):
                    raise InputError(f"walks of order {order} reach too many rows of {split.name}; use a lower order")
                programs = Programs(*(each.copy() for each in found))
                if sum(each.steps.nbytes for each in list(kept.values())) < _KEPT_BYTES:
                    kept[row] = programs
            follow(programs, row, hops, ends, scale, walks)
            row += WIDTH * len(programs.chosen)

    thread_map(stretch, range(0, size, _STRETCH), work=len(links.columns) * depth**3)
    return walks[:, :size]


def _transposes(links: Links) -> np.ndarray:
    return links.holding(np.arange(len(links.columns))).T.tocsr().data


def _in_torch(split: Splitting, order: int, device: torch.device) -> Tensor:
    """diag(R H^(a+b) C) is the sum along each row of R H^a times (H^b C)^T, entry by entry."""
    hops, (left, right) = split.links.holding(split.hops), split.outer
    forward, backward, right = torch_coo(hops, device), torch_coo(hops.T, device), right.T.tocsr()
    parts = []
    for start in range(0, split.size, _TORCH_ROWS):
        out, back = (torch_coo(each[start : start + _TORCH_ROWS], device) for each in (left, right))
        walks = []
        for length in range(order + 1):
            if length % 2:
                out = torch.sparse.mm(out, forward).coalesce()
            elif length:
                back = torch.sparse.mm(back, backward).coalesce()
            closed = (out * back).coalesce()
            walks.append(closed.values().new_zeros(out.shape[0]).index_add(0, closed.indices()[0], closed.values()))
        parts.append(torch.stack(walks))
    return torch.cat(parts, dim=1)


def torch_coo(matrix: sp.spmatrix, device: torch.device) -> Tensor:
    silence_beta_notice()
    entries = matrix.tocoo()
    places, values = (torch.tensor(each, device=device) for each in (np.array(entries.coords, np.int64), entries.data))
    return torch.sparse_coo_tensor(places, values, entries.shape, device=device, check_invariants=False).coalesce()


def growth_rate(split: Splitting, walks: Tensor) -> float:
    """The most that any row's walks grow for each step. Above 1 the series of the inverse diverges."""
    top = (len(walks) - 1) // 2 * 2
    if not top:
        return 0.0
    # The ratio of neighbours is sharper, but only positive walks make it a bound from below.
    base = top - 2 if split.hermitian else 0
    early, late = (abs(walks[length].cpu().numpy()) for length in (base, top))
    if split.block > 1:
        early, late = (each.reshape(-1, split.block).sum(1) for each in (early, late))
    with np.errstate(over="ignore", invalid="ignore"):
        return float((late / (early + 1e-300)).max()) ** (1 / (top - base))
