"""The configurations and trained models that are installed with the package."""

from importlib import resources
from pathlib import Path

MODELS = "anderson", "diffusion_16", "diffusion_16_walks", "fast_L100", "fast_L1000", "paper_L100", "paper_L1000"


def shipped(folder: str, name: str) -> Path:
    return Path(str(resources.files(f"probetrace.{folder}") / name))


def config_path(given: str | Path) -> Path:
    """A file that exists comes first. Otherwise a bare name may be that of a shipped configuration."""
    path = Path(given)
    if path.is_file() or path.name != str(given):
        return path
    ours = shipped("configs", f"{path.name.removesuffix('.yaml')}.yaml")
    return ours if ours.is_file() else path


def model_path(given: str | Path) -> Path:
    """Likewise for a model."""
    path = Path(given).expanduser()
    return shipped("models", str(given)) if str(given) in MODELS and not path.exists() else path
