"""The package's exceptions and its warning. Every message names a cause and a remedy."""

import inspect
import warnings
from typing import Any, Literal

_OURS = ("maxent_ppl", "contextlib")  # the second runs our decorators


class InputError(ValueError):
    """An argument or a file cannot be used as given."""


class NoSolutionError(InputError):
    """No maximum-entropy distribution exists for this task at these variances.

    Attributes:
        cause: ``"infeasible"`` if no distribution meets the constraints; ``"not attained"`` if
            some do, but none has the highest entropy.
        min_variance: The weight scale σ² above which a solution exists; ``inf`` if there is none.
            It is NaN from `solve_nonlinear`, which does not find that bound.
    """

    def __init__(
        self, message: str, cause: Literal["infeasible", "not attained"], min_variance: float
    ) -> None:
        super().__init__(message)
        self.cause = cause
        self.min_variance = min_variance

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.cause, self.min_variance)


class ConvergenceError(RuntimeError):
    """A computation on valid input did not reach its answer."""


class MaxEntWarning(UserWarning):
    """A result was returned, but needs a look before it is trusted."""


def warn(message: str) -> None:
    """Issue a `MaxEntWarning` that points at the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _OURS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MaxEntWarning, stacklevel=level)
