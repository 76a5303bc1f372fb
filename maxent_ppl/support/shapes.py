"""Accepts weights in the shapes of other libraries, where a vector may be a row or a column."""

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .types import Floats


def vector(values: ArrayLike, name: str, **axis: int | None) -> Floats:
    """Like `checks.array` with one axis, but accepts the shapes (N,), (1, N) and (N, 1)."""
    found = checks.finite(values, name)
    return checks.array(
        found.ravel() if found.ndim == 2 and 1 in found.shape else found, name, **axis
    )


def per_neuron(values: ArrayLike, name: str, neurons: int, **axis: int | None) -> Floats:
    """Check a matrix with one row per neuron. A single column may have the shape (N,) or (1, N)."""
    found = checks.finite(values, name)
    return checks.columns(
        found.T if found.shape == (1, neurons) else found, name, neurons=neurons, **axis
    )


def optional_vector(values: ArrayLike | None, name: str, **axis: int) -> Floats | None:
    """Like `vector`, but None is passed through, and a single number fills the whole vector."""
    if values is None:
        return None
    found = checks.finite(values, name)
    return vector(found if found.ndim else np.full(tuple(axis.values()), found), name, **axis)
