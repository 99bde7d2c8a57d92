"""Sharing work among the processes that `torchrun` started. With one process every function is trivial."""

import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from tqdm import tqdm

from probetrace.base import interrupts
from probetrace.base.errors import InputError, ProbetraceError
from probetrace.base.parallel import thread_map

Item = TypeVar("Item")
Result = TypeVar("Result")

# A first guess of the multiplications in a second, and the most items that one worker takes at a time.
_WORK_PER_SECOND, _LONGEST_GROUP = 1e9, 512
# An iteration launches some 50 kernels of 5 microseconds on a GPU. The CPU does this many entries in that time.
_WORTH_A_GPU = 2**18


def choose_device(name: str, entries: float = math.inf) -> torch.device:
    """`entries` is the number of vector entries that are solved for at a time."""
    if name == "cuda" and not torch.cuda.is_available():
        raise InputError("the device is cuda, but torch finds no GPU")
    if name == "cpu" or not torch.cuda.is_available() or (name == "auto" and entries < _WORTH_A_GPU):
        return torch.device("cpu")
    ranks, gpus = int(os.environ.get("LOCAL_WORLD_SIZE", 1)), torch.cuda.device_count()
    if ranks > gpus:
        raise InputError(f"this node runs {ranks} ranks, but torch finds {gpus} GPUs; start fewer, or use the cpu")
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) if ranks > 1 else 0)
    torch.cuda.set_device(device)
    return device


@contextmanager
def process_group() -> Iterator[None]:
    """Join the other ranks, if there are any. Lightning's DDP strategy reuses the group."""
    ours = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized()
    if ours:
        # A rank may wait long for another's labels. One that has died is noticed at once, by its closed connection.
        backend = "cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo"
        dist.init_process_group(backend, timeout=timedelta(days=7))
    try:
        yield
    finally:
        if ours and dist.is_initialized():
            dist.destroy_process_group()


def rank() -> int:
    return dist.get_rank() if dist.is_initialized() else 0


def world_size() -> int:
    return dist.get_world_size() if dist.is_initialized() else 1


def share(count: int) -> slice:
    """This rank's contiguous part of `count` items."""
    return slice(count * rank() // world_size(), count * (rank() + 1) // world_size())


def summed(tensor: Tensor) -> Tensor:
    """The sum over ranks, without gradients."""
    if world_size() == 1:
        return tensor.detach()
    total = tensor.detach().to("cuda" if dist.get_backend() == "nccl" else tensor.device, copy=True).contiguous()
    dist.all_reduce(torch.view_as_real(total) if total.is_complex() else total)
    return total.to(tensor.device)


def gathered(work: Callable[[], Result]) -> list[Result]:
    """Every rank's result of `work`. A user's error on one rank is raised on all, so that none is left waiting."""
    if world_size() == 1:
        return [work()]
    outcome: Any
    try:
        outcome = work()
    except (ProbetraceError, OSError) as failure:
        outcome = failure
    outcomes: list[Any] = [None] * world_size()
    dist.all_gather_object(outcomes, outcome)
    for each in outcomes:
        if isinstance(each, Exception):
            raise each
    return outcomes


def on_first_rank(work: Callable[[], Result]) -> Result:
    """Rank 0 does the work, and every rank gets its result."""
    outcomes: list[Any] = gathered(lambda: work() if rank() == 0 else None)
    return outcomes[0]


def stop_if_interrupted() -> None:
    if number := max(gathered(interrupts.pending)):
        raise interrupts.Interrupted(number)


def progress_bar(description: str | None, total: int, unit: str, **options: Any) -> tqdm:
    """On standard error, for rank 0. Off a terminal it is redrawn rarely, to keep log files short."""
    interval = 0.2 if os.isatty(2) else 10.0
    hidden = description is None or rank() != 0
    return tqdm(desc=description, total=total, unit=unit, mininterval=interval, disable=hidden, **options)


def sharded_map(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    description: str | None = None,
    *,
    threads: bool = False,
    work_per_item: float = 1e7,
    on_group: Callable[[Sequence[Item], list[Result]], None] | None = None,
) -> list[Result]:
    """`function` of each item, shared among ranks and, on request, threads. Every rank gets all the results.

    Items go in groups of about a second's work. After each, `on_group` may store the results and a signal may stop it.
    """
    workers = world_size() * (torch.get_num_threads() if threads else 1)
    each = int(min(max(_WORK_PER_SECOND // work_per_item, 1), _LONGEST_GROUP))
    results: list[Result] = []

    def timed_share(group: Sequence[Item]) -> tuple[list[Result], float]:
        mine, start = group[share(len(group))], time.perf_counter()
        return thread_map(function, mine, work_per_item * len(mine) if threads else 0), time.perf_counter() - start

    with progress_bar(description, len(items), " matrices", leave=False, delay=2) as bar:
        while group := items[len(results) : len(results) + workers * each]:
            parts, seconds = zip(*gathered(partial(timed_share, group)), strict=True)
            done = [result for part in parts for result in part]
            if on_group is not None:
                on_group(group, done)
            results += done
            bar.update(len(group))
            stop_if_interrupted()
            # Every rank sees the same times, so all choose the same next length.
            each = int(min(max(each / max(*seconds, 1e-3), 1), _LONGEST_GROUP))
    return results
