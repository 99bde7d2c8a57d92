"""HDF5 files, plain or as MATLAB's v7.3. Nothing outside the file is ever opened."""

import math
from collections.abc import Iterator
from functools import partial
from typing import BinaryIO

import h5py
import numpy as np
from scipy.sparse import csr_matrix

from probetrace.base.errors import InputError
from probetrace.formats.canonical import (
    Content,
    complex_from_parts,
    expand_pointers,
    from_array,
    from_entries,
    from_parts,
)
from probetrace.formats.compression import MAX_DEFLATE_RATIO
from probetrace.formats.limits import require_memory
from probetrace.formats.variables import Variable, load_variable

_NUMERIC_CLASSES = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}
# For any other filter HDF5 would look for a plug-in library to load.
_BUILT_IN_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}


def read_hdf5(stream: BinaryIO, name: str, variable: str | None, is_matlab: bool) -> Content:
    try:
        with h5py.File(stream, "r") as file:
            return load_variable(
                list(_variables(file, "", set()) if is_matlab else _plain_variables(file, "", set())), variable, name
            )
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, OverflowError, RuntimeError) as error:
        raise InputError(
            f"{name}: the {'MATLAB v7.3' if is_matlab else 'HDF5'} file is damaged or cut short: {error}"
        ) from None


def _members(group: h5py.Group) -> dict[str, h5py.HLObject]:
    # A soft link can lead to an external one, so neither is followed. Names with # are MATLAB's own storage.
    return {
        key: group[key]
        for key in group
        if not key.startswith("#") and isinstance(group.get(key, getlink=True), h5py.HardLink)
    }


def _variables(group: h5py.Group, prefix: str, visited: set[h5py.Group]) -> Iterator[tuple[str, Variable]]:
    visited.add(group)
    for key, member in _members(group).items():
        matlab_class = np.asarray(member.attrs.get("MATLAB_class", "")).astype(str).item()
        if isinstance(member, h5py.Dataset):
            if matlab_class in _NUMERIC_CLASSES and not member.attrs.get("MATLAB_empty"):
                yield prefix + key, Variable(member.shape[::-1], partial(_dense, member))
        elif "MATLAB_sparse" in member.attrs:
            parts = _members(member)
            shape = int(member.attrs["MATLAB_sparse"].item()), _part(parts, "jc").size - 1
            yield prefix + key, Variable(shape, partial(_sparse, parts, shape))
        elif isinstance(member, h5py.Group) and member not in visited:
            yield from _variables(member, f"{prefix}{key}.", visited)


def _dense(dataset: h5py.Dataset, name: str) -> Content:
    return from_array(_read(dataset, name).T, name, counts_last=True)  # MATLAB stores column by column


def _plain_variables(group: h5py.Group, path: str, visited: set[h5py.Group]) -> Iterator[tuple[str, Variable]]:
    """Datasets, and groups with the arrays of a compressed sparse matrix, as anndata and h5sparse write them."""
    visited.add(group)
    members, attributes = _members(group), group.attrs
    if {"data", "indices", "indptr"} <= members.keys():
        stated = attributes.get("shape", attributes.get("h5sparse_shape", [_part(members, "indptr").size - 1] * 2))
        by_columns = any("csc" in str(attributes.get(key)) for key in ("encoding-type", "h5sparse_format", "format"))

        def load(name: str) -> csr_matrix:
            sizes = _read(_part(members, "shape"), name) if "shape" in members else np.asarray(stated)
            return from_parts(lambda key: _read(_part(members, key), name), sizes, by_columns, name)

        yield path or "/", Variable(tuple(np.ravel(stated).tolist()), load)
        return
    for key, member in members.items():
        inner = f"{path}/{key}".removeprefix("/")
        if isinstance(member, h5py.Dataset) and (member.dtype.kind in "biufc" or member.dtype.names):
            yield inner, Variable(member.shape, partial(_plain, member))
        elif isinstance(member, h5py.Group) and member not in visited:
            yield from _plain_variables(member, inner, visited)


def _plain(dataset: h5py.Dataset, name: str) -> Content:
    return from_array(_read(dataset, name), name)


def _sparse(parts: dict[str, h5py.HLObject], shape: tuple[int, int], name: str) -> csr_matrix:
    pointers = _read(_part(parts, "jc"), name).ravel()
    n_entries = int(pointers[-1])
    if n_entries:
        rows, values = (_read(_part(parts, key), name).ravel()[:n_entries] for key in ("ir", "data"))
    else:  # MATLAB leaves both arrays out
        rows, values = np.empty(0, int), np.empty(0)
    return from_entries(rows, expand_pointers(pointers, shape[1], values.size, name), values, shape, name)


def _part(parts: dict[str, h5py.HLObject], key: str) -> h5py.Dataset:
    if not isinstance(parts.get(key), h5py.Dataset):
        raise ValueError(f"a sparse matrix lacks its array '{key}' (links are not followed)")
    return parts[key]


def _read(dataset: h5py.Dataset, name: str) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{name}: its values are stored in another file, which is never opened")
    settings = dataset.id.get_create_plist()
    filters = {settings.get_filter(index)[0] for index in range(settings.get_nfilters())}
    if not filters <= _BUILT_IN_FILTERS:
        raise InputError(f"{name}: is compressed with an HDF5 filter that is not built in")
    # h5py can write past its buffer when it converts a damaged number type, so only native layouts are read.
    if dataset.dtype.hasobject or dataset.id.get_type() != h5py.h5t.py_create(dataset.dtype):
        raise InputError(f"{name}: damaged: its values are not of a standard number type")
    if not _is_all_stored(dataset, MAX_DEFLATE_RATIO if filters else 1):
        raise InputError(f"{name}: claims {dataset.nbytes:,} bytes, more than the file holds")
    chunk_bytes = math.prod(dataset.chunks or ()) * dataset.dtype.itemsize
    require_memory(2 * dataset.nbytes + chunk_bytes, f"{name}: the array")
    values = np.asarray(dataset[...])
    if values.dtype.names in (("real", "imag"), ("re", "im")):
        return complex_from_parts(*(values[each] for each in values.dtype.names))
    return values


def _is_all_stored(dataset: h5py.Dataset, compression_ratio: int) -> bool:
    """HDF5 would silently supply zeros for whatever was never written."""
    if dataset.chunks:
        needed = math.prod(-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        if dataset.id.get_num_chunks() < needed:
            return False
    return bool(dataset.nbytes <= compression_ratio * dataset.id.get_storage_size())
