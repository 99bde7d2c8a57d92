"""Refuse a request for more memory than the process may have, before the system kills it."""

import sys
from functools import cache
from pathlib import Path

import psutil

from probetrace.base.errors import InputError
from probetrace.base.units import written_size

_CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def require_memory(n_bytes: float, what: str) -> None:
    """Raise InputError if `what`, the subject of the message, needs more than `memory_limit()`."""
    limit = memory_limit()
    if n_bytes > limit:
        raise InputError(
            f"{what} needs {written_size(n_bytes)} of memory, but this process may have only {written_size(limit)}"
        )


def memory_limit() -> int:
    """The least of physical memory, the cgroup's limit and what is left of the address-space limit, in bytes."""
    limit = _machine_limit()
    if sys.platform != "win32":
        import resource

        address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
        if address_space != resource.RLIM_INFINITY:
            limit = min(limit, max(address_space - psutil.Process().memory_info().vms, 0))
    return limit


@cache
def _machine_limit() -> int:
    return min([psutil.virtual_memory().total, *cgroup_limits(_CGROUP_MEMBERSHIP, _CGROUP_ROOT)])


def cgroup_limits(membership: Path, root: Path) -> list[int]:
    """The memory limits of the process's cgroup and its ancestors: containers and SLURM set them at any level."""
    limits = []
    for line in _read_if_present(membership).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            mount, name = root, "memory.max"
        elif "memory" in controllers.split(","):
            mount, name = root / "memory", "memory.limit_in_bytes"
        else:
            continue
        folder = Path(group.lstrip("/"))
        values = (_read_if_present(mount / level / name).strip() for level in (folder, *folder.parents))
        limits += [int(value) for value in values if value.isdigit()]
    return limits


def _read_if_present(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
