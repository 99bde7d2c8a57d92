"""SIGTERM and Ctrl-C set a flag, and work stops at the next point where nothing is half made."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_received: list[int] = []


class Interrupted(Exception):
    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


class Abandoned(BaseException):
    """A second Ctrl-C. Lightning would turn a `KeyboardInterrupt` into exit status 1."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


def _note(number: int, frame: Any) -> None:
    if _received and number == signal.SIGINT:
        raise Abandoned(number)
    _received.append(number)


def listen() -> None:
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            signal.signal(number, _note)


@contextmanager
def deferred() -> Iterator[None]:
    """Within this block a signal only sets the flag; a second Ctrl-C stops at once."""
    previous = [signal.getsignal(number) for number in _SIGNALS]
    listen()
    try:
        yield
    finally:
        _received.clear()
        if threading.current_thread() is threading.main_thread():
            for number, handler in zip(_SIGNALS, previous, strict=True):
                signal.signal(number, handler)


@contextmanager
def as_keyboard_interrupt() -> Iterator[None]:
    """`deferred`, for a caller in Python, who expects Ctrl-C to raise what it always does."""
    try:
        with deferred():
            yield
    except (Interrupted, Abandoned) as stop:
        raise KeyboardInterrupt if stop.number == signal.SIGINT else SystemExit(128 + stop.number) from None


def pending() -> int:
    """The number of the signal received, or 0."""
    return _received[0] if _received else 0
