"""Real `fit` processes. They are forked from a server that has the imports done, which saves seconds on each."""

import ctypes
import multiprocessing
import os
import socket
import sys
import time

import torch

from probetrace import fit

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["probetrace.runs.run", "processes"])
PATIENCE = 120


def _child(arguments, log, prepare, environment, main):
    os.environ.update(environment)
    with open(log, "a") as file:  # noqa: PTH123
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    if prepare is not None:
        prepare()
    sys.exit(main(arguments))


def start(arguments, log, prepare=None, environment=None, main=fit.main):
    process = _context.Process(target=_child, args=(arguments, log, prepare, environment or {}, main), daemon=True)
    process.start()
    return process


def start_ranks(count, arguments, log, main=fit.main):
    """With the environment that torchrun gives, on loopback."""
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        port = listener.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": "lo", "GROUP_RANK": 0}
    shared |= {"WORLD_SIZE": count, "LOCAL_WORLD_SIZE": count}
    environments = [shared | {"RANK": rank, "LOCAL_RANK": rank} for rank in range(count)]
    return [start(arguments, log, None, {k: str(v) for k, v in each.items()}, main) for each in environments]


def obey_permissions(folder="."):
    """Root gives up the capabilities that would let it write anyway."""
    os.chdir(folder)
    if os.geteuid() == 0:
        assert ctypes.CDLL(None).capset((ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()) == 0
        # PR_SET_NO_NEW_PRIVS, or the next program that it starts gets them back.
        assert ctypes.CDLL(None).prctl(38, 1, 0, 0, 0) == 0


def finish(process):
    process.join(PATIENCE)
    if process.is_alive():
        process.kill()
        raise TimeoutError("the process hangs")
    return process.exitcode


def wait_until(condition, process):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert process.is_alive()
        assert time.monotonic() < deadline
        time.sleep(0.002)


def updates_saved(folder):
    path = folder / "last.ckpt"
    return torch.load(path)["record"]["updates"] if path.exists() else -1
