"""What the commands share: how they end, and how they speak. Imports no torch, so that --help is instant."""

import argparse
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from probetrace.base import interrupts
from probetrace.base.errors import ProbetraceError, ProbetraceWarning

USER_MISTAKE = 2
_prefix = ContextVar("prefix", default="python -m probetrace.")


@contextmanager
def named(prefix: str) -> Iterator[None]:
    """What a command's help and messages call it."""
    token = _prefix.set(prefix)
    try:
        yield
    finally:
        _prefix.reset(token)


def make_parser(command: str, description: str | None) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(
        _prefix.get() + command,
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )


def whole_number(text: str) -> int:
    """For arguments. It takes `5e6` too."""
    try:
        if (value := float(text)) >= 0 and value.is_integer():
            return int(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 0")


def add_config_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", type=Path, required=True, metavar="FILE", help="a YAML file, or a shipped one's name"
    )
    parser.add_argument("--data", nargs="+", metavar="GLOB", help="the files to train on (ensemble.data)")
    parser.add_argument("--updates", type=whole_number, metavar="N", help="how long to train (training.updates)")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="replace any key; repeatable")


def overrides_of(arguments: argparse.Namespace) -> dict[str, Any]:
    from probetrace.runs.config import parse_assignment

    overrides = dict(map(parse_assignment, arguments.set))
    if arguments.data:
        overrides["ensemble.data"] = arguments.data[0] if len(arguments.data) == 1 else arguments.data
    if arguments.updates is not None:
        overrides["training.updates"] = arguments.updates
    return overrides


def add_checkpoint_arguments(parser: argparse.ArgumentParser, may_run_code: bool = True) -> None:
    parser.add_argument(
        "checkpoint", type=Path, metavar="CHECKPOINT", help="a last.ckpt, its run's folder, or a shipped model's name"
    )
    parser.add_argument(
        "--device", choices=["auto", "cpu", "cuda"], default="auto", help="auto takes a GPU for large matrices"
    )
    if may_run_code:
        parser.add_argument(
            "--run-code", action="store_true", help="import the ensemble class that the checkpoint names"
        )


def checkpoint_overrides(arguments: argparse.Namespace) -> dict[str, Any]:
    """The stored settings that --device and --data replace."""
    data = getattr(arguments, "data", None)
    return {"device": arguments.device} | ({"ensemble.data": data} if data else {})


def _speaks() -> bool:
    return os.environ.get("RANK", "0") == "0" or int(os.environ.get("WORLD_SIZE", 1)) == 1


def say(text: str) -> None:
    """A result, printed by one rank only."""
    if _speaks():
        print(text, flush=True)


@contextmanager
def working() -> Iterator[None]:
    """All ranks joined, and signals put off until a safe moment."""
    from probetrace.base import distributed

    with distributed.process_group(), interrupts.deferred():
        yield


def _show_warning(message: Any, category: type[Warning], filename: str, lineno: int, *_: Any, **__: Any) -> None:
    if not issubclass(category, ProbetraceWarning):
        sys.stderr.write(warnings.formatwarning(message, category, filename, lineno))
    elif _speaks():
        print(f"warning: {message}", file=sys.stderr)


def _report_thread_failure(failure: threading.ExceptHookArgs) -> None:
    # TensorBoard's writer thread hands a full disk on to the main thread, which names it.
    if not issubclass(failure.exc_type, OSError):
        threading.__excepthook__(failure)


def exit_status(command: Callable[[], None]) -> int:
    """Runs a command. What the user can mend becomes a message and status 2, and a signal 128 plus its number."""
    threading.excepthook = _report_thread_failure
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            command()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 128 + 13
        except ProbetraceError as failure:
            message = str(failure)
        except OSError as failure:
            message = f"cannot use {failure.filename or 'the output'}: {failure.strerror or failure}"
        except MemoryError as failure:
            message = f"out of memory: {failure}"
        except (interrupts.Interrupted, interrupts.Abandoned, KeyboardInterrupt) as stop:
            number = getattr(stop, "number", signal.SIGINT)
            print(f"stopped by {signal.Signals(number).name}; a fit goes on from here with --resume", file=sys.stderr)
            return 128 + number
        except RuntimeError as failure:
            # torch's own class, which is known by name so that torch need not be imported here.
            if type(failure).__name__ != "OutOfMemoryError" and "can't allocate memory" not in str(failure):
                raise
            message = (
                f"out of memory; lower training.batch or pool.memory_gb, or use the cpu. {str(failure).splitlines()[0]}"
            )
        else:
            return 0
    print(f"error: {message}", file=sys.stderr)
    return USER_MISTAKE
