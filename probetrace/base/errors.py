"""The errors and warnings that probetrace raises on purpose."""


class ProbetraceError(Exception):
    """Something that the user can mend. Commands print the message alone and exit 2."""


class InputError(ProbetraceError, ValueError):
    """A bad file, argument or configuration key. The message names it, and the cause."""


class SettingError(InputError):
    """A mistake at a dotted key. `Config.located` adds the file and the line."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(key, cause)
        self.key, self.cause = key, cause

    def __str__(self) -> str:
        return f"{self.key} {self.cause}"


class SolverError(ProbetraceError, RuntimeError):
    """A solve missed its tolerance. The message names the matrix, the residual and what to try."""


class DivergenceError(ProbetraceError, RuntimeError):
    """Training blew up."""


class ProbetraceWarning(UserWarning):
    """A result that deserves less trust than usual."""
