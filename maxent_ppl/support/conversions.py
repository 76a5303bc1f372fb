"""JAX converts a NumPy array once, and reuses the result in either precision."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")


def unshared(tree: T) -> T:
    """The same values, in NumPy arrays that JAX has never converted."""
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, tree)


def constants_of(jaxpr: Any) -> Iterator[Any]:
    yield from getattr(jaxpr, "consts", ())
    for equation in getattr(jaxpr, "eqns", ()):
        for inner in jax.tree.leaves(list(equation.params.values())):
            yield from constants_of(inner)


def reads_wide_arrays(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether it closes over 64-bit NumPy arrays, which tie it to its first precision."""
    with jax.enable_x64(True):
        constants = constants_of(jax.make_jaxpr(lambda *given: function(*given))(*arguments))
        return any(isinstance(x, np.ndarray) and x.itemsize == 8 for x in constants)
