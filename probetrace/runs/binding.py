"""Checks a mapping of configuration keys against the signature that will receive it."""

import dataclasses
import difflib
import inspect
import types
import typing
from collections.abc import Callable, Iterable
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from jsonargparse import ArgumentError, ArgumentParser

from probetrace.base.errors import SettingError
from probetrace.base.rules import Rule

_WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


def match_name(name: str, known: Iterable[str]) -> str | None:
    """The known name that differs at most in letter case."""
    known = list(known)
    return name if name in known else next((each for each in known if each.lower() == name.lower()), None)


def suggestion(name: str, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(name, known, 1)
    return f"did you mean {close[0]}?" if close else f"the choices are {', '.join(known) or 'none'}"


def bind(receiver: Callable[..., Any], given: Any, section: str, supplied: Iterable[str] = ()) -> dict[str, Any]:
    """The checked arguments for `receiver`. The parameters in `supplied` come from elsewhere."""
    if not isinstance(given, dict):
        raise SettingError(section or "the file", f"is {given!r}, but must hold keys with values")
    prefix = f"{section}." if section else ""
    parameters = inspect.signature(receiver).parameters
    takes_any = any(each.kind == each.VAR_KEYWORD for each in parameters.values())
    named = {
        name: each
        for name, each in parameters.items()
        if name not in supplied and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    }
    try:
        hints = typing.get_type_hints(receiver.__init__ if inspect.isclass(receiver) else receiver, include_extras=True)
    except (NameError, TypeError):  # Annotations of other people's classes need not resolve.
        hints = {}
    arguments: dict[str, Any] = {}
    for written, value in given.items():
        name = match_name(written, named) or (written if takes_any else None)
        if name is None:
            raise SettingError(prefix + written, f"is not a known key; {suggestion(written, named)}")
        if name in arguments:
            raise SettingError(prefix + written, "is a duplicate key: it is given twice, in different letter case")
        arguments[name] = _checked(value, hints.get(name, Any), prefix + name)
    for name, parameter in named.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise SettingError(prefix + name, "is missing")
    return arguments


def split_kind(given: Any, section: str) -> tuple[str, dict[str, Any]]:
    """A section's `kind`, and the rest of its keys."""
    key = match_name("kind", given) if isinstance(given, dict) else None
    if key is None or not isinstance(given[key], str):
        raise SettingError(f"{section}.kind", "is missing, or is not a name")
    return given[key], {name: value for name, value in given.items() if name != key}


def _checked(value: Any, hint: Any, key: str) -> Any:
    options = [each for each in get_args(hint) if each is not type(None)]
    if get_origin(hint) in (Union, types.UnionType) and len(options) == 1:
        return _checked(value, options[0], key)
    if get_origin(hint) is Annotated:
        value = _checked(value, get_args(hint)[0], key)
        for rule in get_args(hint)[1:]:
            if isinstance(rule, Rule) and not rule.holds(value):
                raise SettingError(key, f"is {value}, but must be {rule.wording}")
        return value
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return hint(**bind(hint, value, key))
    if get_origin(hint) is Literal and all(isinstance(each, str) for each in options):
        if (choice := match_name(str(value), options)) is None:
            raise SettingError(key, f"is {value!r}; {suggestion(str(value), options)}")
        return choice
    return _converted(value, hint, key) if _is_plain(hint) else value


def _is_plain(hint: Any) -> bool:
    """Other types are left to their receiver, since jsonargparse would import and build classes for them."""
    containers = (list, tuple, Union, types.UnionType)
    parts = [each for each in get_args(hint) if each not in (..., type(None))]
    return hint in tuple(_WORDS) or (get_origin(hint) in containers and all(map(_is_plain, parts)))


def _converted(value: Any, hint: Any, key: str) -> Any:
    wanted = _WORDS.get(hint) or ("a list, such as [8, 8]" if get_origin(hint) in (list, tuple) else str(hint))
    problem = SettingError(key, f"is {value!r}, but must be {wanted}")
    if hint is str and type(value) is int:
        return str(value)
    if isinstance(value, str):
        # Text stays text: jsonargparse would read it as YAML again, with the pitfalls that the reader avoids.
        if str not in (hint, *(() if get_origin(hint) in (list, tuple) else get_args(hint))):
            raise problem
        return value
    if isinstance(value, list) and "str" not in str(hint) and any(isinstance(item, str) for item in value):
        raise problem
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--value", type=hint)
    try:
        return parser.parse_object({"value": value}).value
    except ArgumentError:
        raise problem from None
