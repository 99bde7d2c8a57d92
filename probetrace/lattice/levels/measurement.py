"""Loops on many gauge files, shared among the ranks, and stored as they come."""

import hashlib
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from filelock import Timeout

from probetrace.base import seeds
from probetrace.base.distributed import on_first_rank, sharded_map
from probetrace.base.errors import InputError
from probetrace.base.locks import lock_at
from probetrace.data.identity import key_of
from probetrace.lattice.dirac.gamma import gamma_matrices, spin_basis
from probetrace.lattice.ensemble import GaugeFiles
from probetrace.lattice.fields.field import GaugeField
from probetrace.lattice.formats.loop_files import read_loops, write_loops
from probetrace.lattice.levels.module import LevelModule, loops, whole_momenta


def checksum(field: GaugeField) -> str:
    """It is the same in any file format that holds the same numbers."""
    return hashlib.sha256((field.links + 0).astype("<c16").data).hexdigest()


def measure(
    model: LevelModule, files: GaugeFiles, out: Path, products: int, momenta: Any, seed: int, resume: bool
) -> int:
    """Returns the number of fields that were new. A field is known by its checksum, and counts once."""
    first = files.field(0)
    momenta, basis = momenta or [[0] * (len(first.shape) - 1)], spin_basis(len(first.shape))
    whole_momenta(momenta, first)
    header = {
        "shape": first.shape,
        "kappa": model.kappa,
        "csw": model.csw,
        "boundary": files.signs(len(first.shape)),
        "gamma_basis": "DeGrand-Rossi" if len(first.shape) == 4 else "Pauli",
        "gamma_matrices": gamma_matrices(len(first.shape)),
        "spin_names": list(basis),
        "spin_matrices": np.array(list(basis.values())),
        "momenta": momenta,
        "budget": products,
        "run_seed": seed,
        "model": key_of(*(each.cpu().numpy() for each in model.state_dict().values())),
    }

    def measured(index: int) -> dict[str, Any]:
        field, own_seed = files._checked(index), seeds.derived(seed, "loops", int(sums[index][:15], 16)) % 2**63
        found = loops(model, field, products, seed=own_seed, momenta=momenta)
        row = {"file": field.name, "checksum": checksum(field), "plaquette": field.plaquette(), "seed": own_seed}
        row |= {name: getattr(found, name) for name in ("products", "seconds", "value", "error")}
        return row | dict(zip(("gamma_value", "gamma_error"), found.projected(header["spin_matrices"]), strict=True))

    def store(_: Sequence[int], new: list[dict[str, Any]]) -> None:
        rows.extend(new)
        on_first_rank(lambda: write_loops(out, header, rows))

    with ExitStack() as stack:
        rows = on_first_rank(lambda: _claimed(out, header, resume, stack))
        # Every file is read first, so that a bad one stops the run before any solve.
        sums = sharded_map(lambda index: checksum(files._checked(index)), range(files.count or 0), "reading")
        done = {row["checksum"] for row in rows}
        wanted = sorted(sums.index(each) for each in set(sums) - done)
        sharded_map(measured, wanted, "loops", work_per_item=1e12, on_group=store)
    return len(wanted)


def _claimed(out: Path, header: dict[str, Any], resume: bool, stack: ExitStack) -> list[dict[str, Any]]:
    """The rows that the file holds already."""
    out.parent.mkdir(parents=True, exist_ok=True)
    try:
        stack.enter_context(lock_at(out.with_name(f".{out.name}.lock"), 0))
    except Timeout as failure:
        raise InputError(f"another run is writing {out}; if none is, remove {failure.lock_file}") from None
    if not out.exists():
        return []
    if not resume:
        raise InputError(f"{out} exists already; add --resume to go on with it, or choose another name")
    stored, rows = read_loops(out)
    if changed := [key for key, value in header.items() if not np.array_equal(stored.get(key), value)]:  # type: ignore[arg-type]
        raise InputError(f"cannot resume {out}: it was made with another {' and '.join(changed)}")
    return rows
