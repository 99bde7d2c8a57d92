"""Locks between processes, also on the cluster file systems that have none of their own."""

import errno
import os
import sys
import tempfile
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)


def has_locks(folder: Path) -> bool:
    """Lustre without its flock option, and NFS without its lock daemon, refuse them."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            fcntl.flock(file, fcntl.LOCK_UN)
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as failure:
        return failure.errno not in _NO_LOCKS
    return True


def lock_at(path: Path, timeout: float) -> BaseFileLock:
    """Without the system's locks the file's existence is the lock, and a crash on another node leaves it behind."""
    return (FileLock if has_locks(path.parent) else SoftFileLock)(path, timeout=timeout)


def is_writable(path: Path) -> bool:
    """Whether the file, or a new one in the folder, can be written."""
    return all(os.access(each, os.W_OK) for each in ([path] if path.is_dir() else [path.parent, path]) if each.exists())
