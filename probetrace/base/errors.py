"""The errors and warnings that probetrace raises on purpose."""


class ProbetraceError(Exception):
    """Something that the user can mend. Commands print the message alone and exit 2."""


class InputError(ProbetraceError, ValueError):
    """A bad file, argument or configuration key. The message names it, and the cause."""


class SolverError(ProbetraceError, RuntimeError):
    """A solve missed its tolerance. The message names the matrix, the residual and what to try."""


class DivergenceError(ProbetraceError, RuntimeError):
    """Training blew up."""


class ProbetraceWarning(UserWarning):
    """A result that deserves less trust than usual."""
