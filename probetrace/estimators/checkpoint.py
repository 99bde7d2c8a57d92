"""The checkpoint file: tensors and primitives only, with a format version. Loading one runs no code."""

import importlib
import io
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.parametrize import type_before_parametrizations

from probetrace.base.errors import InputError
from probetrace.base.grid import Grid
from probetrace.base.shipped import model_path
from probetrace.base.storage import write_atomically
from probetrace.estimators import diagonals, rivals  # noqa: F401 (they define kinds that checkpoints name)
from probetrace.estimators.estimator import Estimator
from probetrace.estimators.probes import ProbeModule
from probetrace.formats.limits import require_memory

FORMAT_VERSION = 2
FILE_NAME = "last.ckpt"
#: Where a checkpoint of Lightning's holds one of ours.
LIGHTNING_KEY = "probetrace"
_TAG = "probetrace type"
# Our own classes that are defined in a room above this one.
_LATTICE_KINDS = "LevelModule", "PathModule"


def save(model: Estimator, path: str | Path, training: dict[str, Any] | None = None) -> None:
    """Write an estimator for `load`, so that a crash leaves either the old file or the new one.

    Args:
        model: Any `Estimator`.
        path: The file.
        training: The state from which a run resumes.

    Raises:
        InputError: If the model was built from arguments other than tensors, arrays and primitives.
        OSError: If the file cannot be written.
    """
    write_atomically(Path(path).expanduser(), as_bytes(model, training))


def as_bytes(model: Estimator, training: dict[str, Any] | None) -> bytes:
    buffer = io.BytesIO()
    torch.save(content_of(model) | {"training": training}, buffer)
    return buffer.getvalue()


def content_of(model: Estimator) -> dict[str, Any]:
    kind = type_before_parametrizations(model)
    content = {
        "format": "probetrace",
        "format_version": FORMAT_VERSION,
        "estimator": kind.__name__,
        "state_dict": {name: tensor.cpu() for name, tensor in model.state_dict().items()},
        "record": model.record,
    }
    if kind is ProbeModule and isinstance(model, ProbeModule):
        return content | {"grid": None if model.grid is None else asdict(model.grid), "cell": model.cell}
    return content | {"arguments": _packed(model._arguments, kind.__name__)}


def load(path: str | Path, device: torch.device | str = "cpu") -> Any:
    """The estimator in a checkpoint. It imports nothing that the file names, so it is safe on a stranger's file.

    Args:
        path: A file of `save`, of `fit` or of a Lightning `Trainer` that ran a `TraceLearner`; or a run's folder;
            or the name of a shipped model, such as "fast_L100".
        device: Where to put it.

    Returns:
        The `Estimator`, usually a `ProbeModule`. A class of your own must have been defined or imported first.

    Raises:
        InputError: If the file is missing, damaged, of a newer format, or names an unknown class.
    """
    content = read_checkpoint(path)
    name = content.get("estimator", ProbeModule.__name__)
    if name in _LATTICE_KINDS:
        importlib.import_module("probetrace.lattice.levels.total")
    if not isinstance(name, str) or name not in Estimator.kinds:
        raise InputError(f"{path} holds an estimator of the class {name}; define or import that class before loading")
    try:
        model = _built(content)
        if not all(each.isfinite().all() for each in (*model.parameters(), model.bias, model.scale)):
            raise ValueError("the parameters or their bias are not finite")
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as failure:
        raise InputError(f"{path} is a damaged checkpoint: {failure!r}") from None
    if content["format_version"] == 1:
        model._set(signature=model._signature())
    return model.to(device)


def _built(content: dict[str, Any]) -> Estimator:
    state = content["state_dict"]
    if any(each.numel() * each.element_size() > each.untyped_storage().nbytes() for each in state.values()):
        raise ValueError("a tensor claims more values than are stored")
    if "arguments" in content:
        arguments, keywords = _unpacked(content["arguments"])
        model = Estimator.kinds[content["estimator"]](*arguments, **keywords)
    else:
        model = _probes(content)
    # The stored tensors' types count, and not those that the constructor chose.
    model.load_state_dict(state, assign=True)
    model.record = dict(content["record"])
    return model


def _probes(content: dict[str, Any]) -> ProbeModule:
    state, grid = content["state_dict"], None if content["grid"] is None else Grid(**content["grid"])
    model = ProbeModule(state["probes"], grid=grid, cell=content["cell"])
    if "template_places" in state:
        model.template_places, model.template_values = state["template_places"], state["template_values"]
        # Building it checks its indices.
        _ = model.template
    return model


def _packed(value: Any, kind: str) -> Any:
    if isinstance(value, Grid):
        return {_TAG: "grid", "value": asdict(value)}
    if isinstance(value, Estimator):
        return {_TAG: "estimator", "value": content_of(value)}
    if isinstance(value, np.ndarray):
        return {_TAG: "array", "value": torch.tensor(value.copy(), device="cpu")}
    if isinstance(value, dict):
        return {key: _packed(item, kind) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_packed(item, kind) for item in value)
    if isinstance(value, Tensor | np.generic):
        return value.detach().cpu().clone() if isinstance(value, Tensor) else value.item()
    if value is None or isinstance(value, int | float | complex | str | torch.dtype):
        return value
    raise InputError(
        f"{kind} was given a {type(value).__name__}; a checkpoint holds only tensors, arrays and primitives"
    )


def _unpacked(value: Any) -> Any:
    if isinstance(value, dict) and _TAG in value:
        kind, stored = value[_TAG], value["value"]
        return Grid(**stored) if kind == "grid" else _built(stored) if kind == "estimator" else stored.numpy()
    if isinstance(value, dict):
        return {key: _unpacked(item) for key, item in value.items()}
    return type(value)(map(_unpacked, value)) if isinstance(value, list | tuple) else value


def read_checkpoint(location: str | Path) -> dict[str, Any]:
    path = model_path(location)
    path = path / FILE_NAME if path.is_dir() else path
    try:
        with path.open("rb") as file:
            with zipfile.ZipFile(file) as archive:
                require_memory(sum(member.file_size for member in archive.infolist()), str(path))
                # torch does not verify the archive's checksums itself.
                if archive.testzip() is not None:
                    raise InputError(f"{path} is a damaged checkpoint: a checksum disagrees")
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, NotADirectoryError) as failure:
        raise InputError(f"cannot read the checkpoint {path}: {failure.strerror}") from None
    except Exception:  # The unpickler and the archive raise many types on foreign bytes.
        raise InputError(
            f"{path} is not a probetrace checkpoint: it is truncated, of another kind, or holds objects other than "
            "tensors and primitives"
        ) from None
    if isinstance(content, dict):
        content = content.get(LIGHTNING_KEY, content)
    if not isinstance(content, dict) or content.get("format") != "probetrace":
        raise InputError(f"{path} is a torch file, but not a probetrace checkpoint")
    if content.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has checkpoint format {content.get('format_version')!r}, but this probetrace reads formats "
            f"1 to {FORMAT_VERSION}; upgrade probetrace"
        )
    return content
