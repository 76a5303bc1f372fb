"""Validation of arguments. Each check returns the value in the form that the package uses."""

import numbers
import sys
from collections.abc import Collection
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError
from .limits import MAX_MAGNITUDE
from .tensors import without_tensors
from .types import Floats as Floats
from .types import Unchecked

T = TypeVar("T")
ArrayT = TypeVar("ArrayT", bound=np.ndarray)


def scalar(value: Unchecked, name: str) -> Unchecked:
    """Convert a 0-d array of any library to a Python number, and return other values unchanged."""
    if "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer):
        # Reading a tracer's value would silently make every gradient through it 0.
        raise InputError(
            f"{name} is being traced by JAX, and this function cannot be differentiated or "
            "compiled. For a differentiable likelihood, use MaxEntNeuron."
        )
    return value.item() if getattr(value, "shape", None) == () else value


def count(value: object, name: str, *, minimum: int = 1, maximum: int | None = None) -> int:
    """Check that the value is a whole number from `minimum` to `maximum`."""
    value = scalar(value, name)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    if maximum is not None and int(value) > maximum:
        raise InputError(f"{name} is {value:,}, past the limit of {maximum:,}. Use fewer.")
    return int(value)


def positive(value: object, name: str) -> float:
    """Check that the value is one finite number above zero."""
    number = scalar(value, name)
    if isinstance(number, bool) or not isinstance(number, int | float) or not 0 < number < np.inf:
        raise InputError(f"{name} must be a finite number above 0, not {number!r}.")
    if not 1 / MAX_MAGNITUDE <= number <= MAX_MAGNITUDE:
        raise InputError(
            f"{name} is {number:g}, outside the range {1 / MAX_MAGNITUDE:g} to "
            f"{MAX_MAGNITUDE:g}. Rescale the problem."
        )
    return float(number)


def probability(value: object, name: str) -> float:
    """Check that the value is one number strictly between 0 and 1."""
    if (number := positive(value, name)) >= 1:
        raise InputError(f"{name} must be below 1, not {number:g}. Try 0.95.")
    return number


def choice(value: object, name: str, options: Collection[str]) -> str:
    """Check that the value is one of the names in `options`."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(repr(option) for option in options)
        raise InputError(f"Unknown {name} {value!r}. Choose one of {listed}.")
    return value


def instance(value: object, name: str, kind: type[T], source: str) -> T:
    """Check that the value is of the class `kind`. The error says to get one from `source`."""
    if not isinstance(value, kind):
        raise InputError(
            f"{name} must be a {kind.__name__}, not {type(value).__name__}. Get one from {source}."
        )
    return value


def real(values: ArrayLike, name: str) -> Floats:
    """Convert to float64, with NaN for masked entries.

    The result may share memory with `values`.
    """
    try:
        array = np.asarray(without_tensors(values))
        if array.dtype.kind in "cUSmM":
            raise TypeError(f"it holds {array.dtype.name} values")
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers: {error}") from None
    return np.where(np.ma.getmask(values), np.nan, array) if np.ma.is_masked(values) else array


def finite(values: ArrayLike, name: str) -> Floats:
    """Convert to float64, and refuse NaN and infinity.

    The result may share memory with `values`.
    """
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries. Fill them in or remove them.")
    array = real(values, name)
    if not (good := np.isfinite(array)).all():
        first = [int(i) for i in np.argwhere(~np.atleast_1d(good))[0]]
        raise InputError(
            f"{name} has {good.size - good.sum()} NaN or infinite value(s), the first at index "
            f"{first}. Repair or remove them."
        )
    return array


def array(values: ArrayLike, name: str, **axes: int | None) -> Floats:
    """Return a finite, read-only copy of an array, after checking its shape.

    Each keyword names an axis and gives its length. None allows any length but 0.

    >>> array([[1, 2]], "gains", neurons=None, contexts=2).shape
    (1, 2)
    """
    result = finite(values, name)
    wanted = tuple(axes.values())
    if result.ndim != len(axes) or any(
        length == 0 or want not in (None, length)
        for length, want in zip(result.shape, wanted, strict=True)
    ):
        layout = ", ".join(axis if n is None else f"{axis}={n}" for axis, n in axes.items())
        raise InputError(
            f"{name} has shape {result.shape}, but must be a non-empty array of shape ({layout}). "
            "Check its orientation and size."
        )
    return read_only(np.array(result, order="C"))


def columns(values: ArrayLike, name: str, **axes: int | None) -> Floats:
    """Like `array` for a matrix, except that a vector is accepted as a single column."""
    matrix = finite(values, name)
    return array(matrix[:, None] if matrix.ndim == 1 else matrix, name, **axes)


def last_axis(values: ArrayLike, name: str, length: int) -> Floats:
    """Check that an array is finite, and that its last axis has this length."""
    result = finite(values, name)
    if result.shape[-1:] != (length,):
        raise InputError(f"{name} has shape {result.shape}; its last axis must be {length}.")
    return result


def unit_interval(gains: Floats, name: str) -> Floats:
    """Check that all gains lie between 0 and 1."""
    if gains.size and (gains.min() < 0 or gains.max() > 1):
        raise InputError(
            f"{name} must lie in [0, 1], but runs from {gains.min():.9g} to {gains.max():.9g}. "
            "Gains are the slopes φ'(H) of the activation; if these are the weights H, give them "
            "as context weights."
        )
    return gains


def read_only(values: ArrayT) -> ArrayT:
    """Make the array read-only in place, so that a result that holds it is immutable."""
    values.setflags(write=False)
    return values
