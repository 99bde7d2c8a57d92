"""Threads for compiled kernels, which release the interpreter lock. `torch.set_num_threads` sets their number."""

import contextvars
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import torch
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Below this many multiplications, waking a thread costs more than it saves.
_WORTH_A_THREAD = 4_000_000
_local, _blas_lock = threading.local(), threading.Lock()
_blas_users: list[Any] = []


def _mark_worker() -> None:
    _local.is_worker = True
    # OpenMP's count belongs to each thread, and torch sets it at its first use there.
    torch.get_num_threads()
    ThreadpoolController().limit(limits=1, user_api="openmp")


@cache
def _executor(threads: int, process: int) -> ThreadPoolExecutor:
    """One pool a process, since threads do not survive a fork."""
    return ThreadPoolExecutor(threads, initializer=_mark_worker)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """numpy's and scipy's BLAS on one thread. The setting is the process's, so the last to leave restores it."""
    with _blas_lock:
        _blas_users.append(None if _blas_users else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            if (limiter := _blas_users.pop()) is not None:
                limiter.restore_original_limits()


def threads_for(work: float) -> int:
    if work < _WORTH_A_THREAD or getattr(_local, "is_worker", False):
        return 1
    return torch.get_num_threads()


def thread_map(function: Callable[[Item], Result], items: Sequence[Item], work: float) -> list[Result]:
    """`function` of each item, in order. `work` is a rough count of multiplications for all of them."""
    if len(items) < 2 or (threads := threads_for(work)) == 1:
        return [function(item) for item in items]
    share = -(-len(items) // threads)
    parts = [items[start : start + share] for start in range(0, len(items), share)]
    context = contextvars.copy_context()
    # Each worker has a core already.
    with serial_blas():
        done = _executor(threads, os.getpid()).map(lambda part: context.copy().run(list, map(function, part)), parts)
        return [result for part in done for result in part]
