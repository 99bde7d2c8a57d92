"""Writing results: as JSON or YAML, and so that a crash leaves either the old file or the new one."""

import json
import math
import os
from pathlib import Path
from typing import Any

import yaml

_TYPED_WORDS = ("true", "false", "yes", "no", "on", "off", "null", "nan", "inf")


def write_atomically(path: Path, content: bytes | str) -> None:
    # Beside the target, since a rename is atomic only within one file system.
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as failure:
        if partial.exists():
            partial.unlink()
        raise OSError(failure.errno, failure.strerror, str(path)) from None


def as_json(content: Any) -> str:
    """Strict JSON: a number that is not finite becomes null."""

    def clean(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: clean(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [clean(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(clean(content), indent=2) + "\n"


class _QuotingDumper(yaml.SafeDumper):
    def represent_text(self, text: str) -> yaml.Node:
        # Our reader takes more spellings for numbers and booleans than YAML does.
        looks_typed = text.lstrip("+-.")[:1].isdigit() or text.lower().lstrip("+-.") in _TYPED_WORDS
        return self.represent_scalar("tag:yaml.org,2002:str", text, "'" if looks_typed else None)


_QuotingDumper.add_representer(str, _QuotingDumper.represent_text)


def as_yaml(content: Any) -> str:
    return yaml.dump(content, Dumper=_QuotingDumper, sort_keys=False)
