"""List the example configurations that come with the package, or copy one out to edit."""

import argparse
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

from probetrace.base.errors import InputError
from probetrace.commands import cli


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.make_parser("example", __doc__)
    parser.add_argument("name", nargs="?", help="the example to copy; without it they are listed")
    parser.add_argument("--out", type=Path, metavar="FILE", help="the copy (default: NAME.yaml here)")
    arguments = parser.parse_args(argv)
    return cli.exit_status(lambda: _example(arguments))


def _example(arguments: argparse.Namespace) -> None:
    files = sorted(resources.files("probetrace.configs").iterdir(), key=lambda each: each.name)
    texts = {each.name.removesuffix(".yaml"): each.read_text("utf-8") for each in files if each.name.endswith(".yaml")}
    if arguments.name is None:
        cli.say("\n".join(f"{name:<20}{text.splitlines()[0].lstrip('# ')}" for name, text in texts.items()))
        return
    name = arguments.name.removesuffix(".yaml")
    if name not in texts:
        raise InputError(f"there is no example {name!r}; the choices are {', '.join(texts)}")
    out = arguments.out or Path(f"{name}.yaml")
    try:
        with out.open("x", encoding="utf-8") as file:
            file.write(texts[name])
    except FileExistsError:
        raise InputError(f"{out} exists already; choose another --out") from None
    cli.say(str(out))
