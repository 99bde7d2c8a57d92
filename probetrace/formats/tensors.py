"""Files from torch.save. They are read with `weights_only`, so they run no code."""

import warnings
from functools import partial
from typing import Any, BinaryIO

from probetrace.base.errors import InputError
from probetrace.formats.canonical import Content, Stack, expand_pointers, from_array, from_entries
from probetrace.formats.variables import Variable, load_variable, refuse_variable


def read_tensors(stream: BinaryIO, name: str, variable: str | None) -> Content:
    import torch

    stream.seek(0)
    try:
        with warnings.catch_warnings(action="ignore"):
            content = torch.load(stream, map_location="cpu", weights_only=True)
    except Exception:  # The unpickler and the archive raise many types on foreign bytes.
        raise InputError(f"{name}: this torch file is damaged, or holds objects other than tensors") from None
    if isinstance(content, dict):
        tensors = [(str(key), each) for key, each in content.items() if isinstance(each, torch.Tensor)]
        named = [(key, Variable(tuple(each.shape), partial(_converted, each))) for key, each in tensors]
        return load_variable(named, variable, name)
    refuse_variable(variable, name)
    if isinstance(content, list | tuple) and content and all(getattr(each, "ndim", 0) == 2 for each in content):
        return Stack(len(content), lambda index, label: _converted(content[index], label))
    if not isinstance(content, torch.Tensor):
        raise InputError(f"{name}: holds a {type(content).__name__}, and not a tensor, or a list or dict of them")
    return _converted(content, name)


def _converted(tensor: Any, name: str) -> Content:
    import torch

    def array(part: Any) -> Any:
        if part.is_meta or part.is_quantized or part.numel() * part.element_size() > part.untyped_storage().nbytes():
            raise InputError(f"{name}: the tensor does not hold all its values")
        return (part.float() if part.is_floating_point() and part.element_size() < 4 else part).numpy(force=True)

    if tensor.layout == torch.strided:
        return from_array(array(tensor), name)
    if tensor.layout == torch.sparse_coo and tensor.sparse_dim() == tensor.ndim == 2:
        return from_entries(*array(tensor._indices()), array(tensor._values()), tensor.shape, name)  # type: ignore[call-arg]
    if tensor.layout != torch.sparse_csr or tensor.ndim != 2:
        raise InputError(f"{name}: a sparse tensor must be one matrix, in the layout COO or CSR")
    rows = expand_pointers(array(tensor.crow_indices()), tensor.shape[0], tensor._nnz(), name)
    return from_entries(rows, array(tensor.col_indices()), array(tensor.values()), tensor.shape, name)
