"""The checkpoint file: tensors and primitives only, with a format version. Loading one runs no code."""

import io
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from probetrace.base.errors import InputError
from probetrace.base.grid import Grid
from probetrace.base.storage import write_atomically
from probetrace.estimators.probes import ProbeModule
from probetrace.formats.limits import require_memory

FORMAT_VERSION = 1
FILE_NAME = "last.ckpt"


def save(model: ProbeModule, path: str | Path, training: dict[str, Any] | None = None) -> None:
    """Write a model for `load`. `training` is the state from which a run resumes."""
    content = {
        "format": "probetrace",
        "format_version": FORMAT_VERSION,
        "state_dict": {name: tensor.cpu() for name, tensor in model.state_dict().items()},
        "grid": None if model.grid is None else asdict(model.grid),
        "cell": model.cell,
        "record": model.record,
        "training": training,
    }
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_atomically(Path(path), buffer.getvalue())


def load(path: str | Path, device: torch.device | str = "cpu") -> ProbeModule:
    """The `ProbeModule` in a checkpoint, or in a run's folder. Safe on a stranger's file."""
    content = read_checkpoint(path)
    try:
        state = content["state_dict"]
        if state["probes"].numel() * state["probes"].element_size() > state["probes"].untyped_storage().nbytes():
            raise ValueError("the probes claim more values than are stored")
        grid = None if content["grid"] is None else Grid(**content["grid"])
        model = ProbeModule(state["probes"], grid=grid, cell=content["cell"])
        if "template_places" in state:
            model.template_places, model.template_values = state["template_places"], state["template_values"]
            # Building it checks its indices.
            _ = model.template
        model.load_state_dict(state)
        model.record = dict(content["record"])
        if not (model.probes.isfinite().all() and model.bias.isfinite()):
            raise ValueError("the probes or their bias are not finite")
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as failure:
        raise InputError(f"{path} is a damaged checkpoint: {failure!r}") from None
    return model.to(device)


def read_checkpoint(location: str | Path) -> dict[str, Any]:
    path = Path(location).expanduser()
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
    if not isinstance(content, dict) or content.get("format") != "probetrace":
        raise InputError(f"{path} is a torch file, but not a probetrace checkpoint")
    if content.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{path} has checkpoint format {content.get('format_version')!r}, but this probetrace reads format "
            f"{FORMAT_VERSION}; upgrade probetrace"
        )
    return content
