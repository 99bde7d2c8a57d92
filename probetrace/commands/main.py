"""The trace of a matrix inverse, its diagonal or log det, to a stated error and in the fewest seconds."""

import argparse
import importlib
import sys
from collections.abc import Sequence
from importlib import metadata

from probetrace.commands import cli

_COMMANDS = {
    "demo": "train on generated matrices, and race the result against its rivals",
    "example": "list the configurations that come with probetrace, or copy one out",
    "fit": "train an estimator, or let the planner choose one",
    "estimate": "use a checkpoint on matrix files",
    "report": "write a page that compares a checkpoint with its rivals",
    "loops": "measure lattice loops on gauge files",
    "sources": "use trained probes with a Dirac solver of your own",
    "tile": "carry trained probes to a larger lattice",
    "sweep": "fit once for each of several settings",
}


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser("probetrace", description=__doc__, epilog="New here? Run: probetrace demo")
    parser.add_argument("--version", action="version", version=f"probetrace {metadata.version('probetrace')}")
    commands = parser.add_subparsers(title="commands, each with its own --help", dest="command", metavar="COMMAND")
    for name, text in _COMMANDS.items():
        commands.add_parser(name, help=text, add_help=False)
    if (command := parser.parse_args(words[:1]).command) is None:
        parser.print_help()
        return 0
    with cli.named("probetrace "):
        return importlib.import_module(f"probetrace.commands.{command}").main(words[1:])
