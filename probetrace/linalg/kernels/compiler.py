"""Compiles kernels with numba, and keeps them in the user's cache folder where there is one."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs

#: Options for a function that is called for each row: it is inlined, and counts no references to its arrays.
INLINED: Any = {"forceinline": True, "_nrt": False}
# No fastmath: with it, freshly compiled and cached code round differently, and a resume is not exact.
_OPTIONS: Any = {"nogil": True, "error_model": "numpy"}
# numba notices an edit to a kernel's own file only, so the cache is named after the files that others inline.
_INLINED_SOURCES = ("linalg/kernels/*.py", "lattice/fields/su3.py", "base/seeds.py")


@cache
def _cache_folder() -> Path | None:
    package = Path(__file__).parents[2]
    sources = b"".join(path.read_bytes() for pattern in _INLINED_SOURCES for path in sorted(package.glob(pattern)))
    try:
        home = Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("probetrace"))
        folder = home / f"kernels-{hashlib.sha256(sources).hexdigest()[:12]}"
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


def kernel(function: Callable[..., Any]) -> Any:
    """Compiled at first use. Nothing is written into the installation, which may be read-only."""
    config: Any = numba.config
    previous, folder = config.CACHE_DIR, _cache_folder()
    config.CACHE_DIR = str(folder)
    try:
        return numba.njit(cache=folder is not None, **_OPTIONS)(function)
    finally:
        config.CACHE_DIR = previous
