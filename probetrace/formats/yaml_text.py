"""YAML as people write it: `5e6` is a number, tabs indent, and nothing ambiguous passes in silence."""

import math
import re
from typing import Any

import yaml

from probetrace.base.errors import InputError

MOST_VALUES = 100_000
DEEPEST = 20

_INTEGER = re.compile(r"[-+]?(0|[1-9]\d{0,30}(_\d+){0,10})(\.0?)?", re.ASCII)
_NUMBER = re.compile(r"[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eEdD][-+]?\d+)?", re.ASCII)
_NOT_FINITE = re.compile(r"[-+]?\.(nan|inf)", re.IGNORECASE)
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_LOOKALIKES = str.maketrans(
    {"\u00a0": " ", "\u2212": "-", "\u201c": '"', "\u201d": '"', "\u200b": None, "\ufeff": None, "\x1a": None}
)
# Comments in a Windows code page decode to these controls, which YAML forbids or takes for line ends.
_LOOKALIKES |= dict.fromkeys(range(0x80, 0xA0), "\ufffd")


def parse_yaml(text: str, source: str) -> tuple[Any, dict[str, int]]:
    """The document's plain values, and the line of each dotted key in lower case. No tag constructs an object."""
    try:
        root = yaml.compose(text.translate(_LOOKALIKES).expandtabs(2), yaml.BaseLoader)
    except yaml.MarkedYAMLError as failure:
        line = f", line {failure.problem_mark.line + 1}" if failure.problem_mark else ""
        raise InputError(f"{source}{line}: not valid YAML: {failure.context or ''} {failure.problem}") from None
    except (yaml.YAMLError, RecursionError) as failure:
        raise InputError(f"{source}: not valid YAML: {str(failure).splitlines()[0]}") from None
    reader = _Reader(source)
    return None if root is None else reader.value(root, "", 0), reader.lines


class _Reader:
    def __init__(self, source: str) -> None:
        self.source, self.count = source, 0
        self.lines: dict[str, int] = {}

    def error(self, node: yaml.Node, cause: str) -> InputError:
        return InputError(f"{self.source}, line {node.start_mark.line + 1}: {cause}")

    def value(self, node: yaml.Node, key: str, depth: int) -> Any:
        self.count += 1
        if self.count > MOST_VALUES or depth > DEEPEST:
            raise self.error(node, f"it expands to more than {MOST_VALUES} values or {DEEPEST} levels")
        if node.tag not in ("tag:yaml.org,2002:str", "tag:yaml.org,2002:seq", "tag:yaml.org,2002:map"):
            raise self.error(node, f"the tag {node.tag} is not supported")
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, key, depth + 1) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return self.mapping(node, key, depth)
        return node.value if getattr(node, "style", None) else self.scalar(node, key)

    def mapping(self, node: yaml.MappingNode, parent: str, depth: int) -> dict[str, Any]:
        result: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for name, item in node.value:
            if not isinstance(name, yaml.ScalarNode):
                raise self.error(name, "a key must be a plain name")
            key = f"{parent}.{name.value}".lstrip(".")
            if name.value == "<<" and isinstance(item, yaml.MappingNode):
                merged |= self.value(item, parent, depth + 1)
                continue
            if name.value in result:
                raise self.error(name, f"duplicate key {key}, first given on line {self.lines[key.lower()]}")
            self.lines[key.lower()] = name.start_mark.line + 1
            result[name.value] = self.value(item, key, depth + 1)
        return merged | result

    def scalar(self, node: yaml.Node, key: str) -> Any:
        text: str = node.value
        if text.lower() in ("", "~", "null"):
            raise self.error(node, f"{key or 'the file'} has no value (null); give it one, or remove it")
        if _INTEGER.fullmatch(text):
            return int(text.partition(".")[0])
        if _NUMBER.fullmatch(text) or _NOT_FINITE.fullmatch(text):
            written = text.lower().replace("d", "e")
            number = float(written) if _NUMBER.fullmatch(text) else math.nan
            if not math.isfinite(number):
                raise self.error(node, f"{key} is {text}, which is not a finite number")
            return int(number) if "e" in written and number.is_integer() and abs(number) < 2**53 else number
        return _BOOLEANS.get(text.lower(), text)
