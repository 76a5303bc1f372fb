"""Helpers for NumPy arrays that JAX has converted before.

JAX caches its conversion of a NumPy array, and reuses it even after a switch between float32 and
float64. Code that runs in both precisions must therefore not share NumPy arrays.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar, TypeVarTuple

import jax
import numpy as np

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


def unshared(tree: T) -> T:
    """Copy every NumPy array in a pytree, so that JAX has no cached conversion of any of them."""
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, tree)


def constants_of(jaxpr: object) -> Iterator[object]:
    """Yield the constants of a jaxpr, and of all the jaxprs nested in it."""
    yield from getattr(jaxpr, "consts", ())
    for equation in getattr(jaxpr, "eqns", ()):
        for inner in jax.tree.leaves(list(equation.params.values())):
            yield from constants_of(inner)


def reads_wide_arrays(function: Callable[[*Arguments], object], *arguments: *Arguments) -> bool:
    """Whether the function closes over 64-bit NumPy arrays.

    Such a function can only run in the precision in which it was first traced.
    """
    with jax.enable_x64(True):
        constants = constants_of(jax.make_jaxpr(lambda *given: function(*given))(*arguments))
        return any(isinstance(x, np.ndarray) and x.itemsize == 8 for x in constants)
