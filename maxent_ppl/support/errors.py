"""The package's exceptions and its warning. Every message names a cause and a remedy."""

import errno
import inspect
import warnings
from collections.abc import Iterator
from typing import Literal, Self

_INTERNAL_MODULES = ("maxent_ppl", "contextlib")  # contextlib runs the package's decorators
_WINDOWS_LOCKS = (32, 33)  # the error codes of sharing and lock violations


class InputError(ValueError):
    """An argument or a file cannot be used as given."""


class OutOfMemoryError(InputError):
    """The work does not fit into the memory that this machine has free now."""


class NoSolutionError(InputError):
    """No maximum-entropy distribution exists for this task at these variances.

    Attributes:
        cause: ``"infeasible"`` if no distribution meets the constraints, which means that the
            weights are too small for the task. ``"not attained"`` if some distributions meet them,
            but none has the highest entropy. In `solve` this happens only with continuous gains:
            the entropy keeps rising as ever fewer neurons, with gains at 0 and 1, take ever larger
            weights.
        min_variance: The weight scale σ² above which a solution exists, or ``inf`` if no scale is
            enough. It is NaN if the error comes from `solve_nonlinear`, which does not compute this
            bound.
    """

    def __init__(
        self, message: str, cause: Literal["infeasible", "not attained"], min_variance: float
    ) -> None:
        super().__init__(message)
        self.cause = cause
        self.min_variance = min_variance

    def __reduce__(self) -> tuple[type[Self], tuple[str, str, float]]:
        return type(self), (str(self), self.cause, self.min_variance)


class ConvergenceError(RuntimeError):
    """A computation on valid input did not reach its answer."""


class MaxEntWarning(UserWarning):
    """A result was returned, but it should be checked before it is trusted."""


def warn(message: str) -> None:
    """Issue a `MaxEntWarning` that points at the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _INTERNAL_MODULES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MaxEntWarning, stacklevel=level)


def causes_of(error: BaseException) -> Iterator[BaseException]:
    """Yield the error, then the error that caused it, and so on down the chain."""
    cause: BaseException | None = error
    while cause is not None:
        yield cause
        cause = cause.__cause__ or cause.__context__


def outside_cause(error: Exception) -> str | None:
    """Explain an error in reading a file that is no sign of damage, such as a lock.

    Returns:
        The cause and the remedy, worded to follow the file's name. None if the file itself may be
        at fault.
    """
    code, message = getattr(error, "errno", None), str(error)
    if (
        code in (errno.EAGAIN, errno.EBUSY)
        or getattr(error, "winerror", None) in _WINDOWS_LOCKS
        or "file is already open" in message
    ):
        return "is locked by a program that has it open. Close it there, or wait until it is saved."
    if "unable to lock file" in message:
        return "is on a file system without locks. Set HDF5_USE_FILE_LOCKING=FALSE, or move it."
    if isinstance(error, RecursionError):
        return "is nested too deeply. Save only the arrays that are needed."
    if "password required" in message or "compression method is not supported" in message:
        return "is encrypted, or compressed by an unusual method. Unpack it first."
    return None
