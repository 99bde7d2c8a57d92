"""Sources and solutions in .npy or HDF5 files."""

import io
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from probetrace.base.errors import InputError
from probetrace.base.storage import write_atomically
from probetrace.formats.arrays import read_npy
from probetrace.formats.limits import require_memory
from probetrace.lattice.dirac.action import Action
from probetrace.lattice.dirac.gamma import AXES, gamma_matrices

FORMAT_VERSION = 1
_HDF5_ENDINGS = (".h5", ".hdf5")


def write_spinors(path: Path, spinors: np.ndarray, ensemble: dict[str, Any]) -> None:
    """HDF5 attributes describe the layout and the operator to solve with."""
    if path.suffix.lower() not in (".npy", *_HDF5_ENDINGS):
        raise InputError(f"{path} must end in .npy, .h5 or .hdf5")
    if path.exists():
        raise InputError(f"{path} exists already; remove it, or choose another name")
    buffer, axes, action = io.BytesIO(), spinors.ndim - 3, Action.from_section(ensemble)
    if path.suffix.lower() == ".npy":
        np.save(buffer, np.ascontiguousarray(spinors))
    else:
        with h5py.File(buffer, "w") as file:
            file.create_dataset("sources", data=spinors).attrs.update(
                format_version=FORMAT_VERSION,
                layout=" ".join(["source", *AXES[axes], "spin", "colour"]),
                gamma_matrices=gamma_matrices(axes),
                kappa=action.kappa,
                csw=action.csw,
                boundary=action.signs(axes),
            )
    write_atomically(path, buffer.getvalue())


def read_spinors(path: Path) -> np.ndarray:
    """The array in a .npy file, or an HDF5 file's `solutions` or only dataset."""
    spinors = _read_hdf5(path) if path.is_file() and h5py.is_hdf5(path) else read_npy(path)
    names = {name.lower()[:1]: name for name in spinors.dtype.names or ()}
    # Grid and others write a complex number as a compound of "re" and "im".
    if (
        len(spinors.dtype.names or ()) == 2
        and names.keys() == {"r", "i"}
        and all(spinors.dtype[n].kind == "f" for n in (0, 1))
    ):
        return spinors[names["r"]] + 1j * spinors[names["i"]]
    if spinors.dtype.kind != "c":
        raise InputError(f"{path} holds values of type {spinors.dtype}, not complex numbers")
    return spinors


def _read_hdf5(path: Path) -> np.ndarray:
    try:
        with h5py.File(path, "r") as file:
            own = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
            names = [name for name in own if isinstance(file[name], h5py.Dataset)]
            if "solutions" not in names and len(names) != 1:
                raise InputError(f"{path} needs a dataset named solutions, but holds {', '.join(names) or 'none'}")
            dataset = file["solutions" if "solutions" in names else names[0]]
            if dataset.external or dataset.is_virtual:
                raise InputError(f"{path} keeps its values in other files, which is not supported")
            require_memory(dataset.nbytes, str(path))
            return np.asarray(dataset[()])
    except (OSError, KeyError, RuntimeError, TypeError) as failure:
        raise InputError(f"{path} is a damaged HDF5 file: {failure}") from None
