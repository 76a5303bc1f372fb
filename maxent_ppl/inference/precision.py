"""Runs a model in float64 without harming float32 code that reads the same NumPy arrays.

JAX caches its conversion of a NumPy array for as long as any compiled function holds it, and reuses
it in either precision. Arrays that are passed as arguments are therefore copied. Arrays that a
model closes over cannot be copied, so their cached conversions are freed before and after it runs.
"""

import gc
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Float
from numpyro import handlers
from numpyro.infer import init_to_uniform
from numpyro.infer.util import log_density

from maxent_ppl.support.conversions import constants_of

#: A NumPyro model whose arguments have all been filled in.
BoundModel: TypeAlias = Callable[[], object]


@contextmanager
def best_precision(model: BoundModel) -> Iterator[bool]:
    """Enter float64, or float32 if the model runs only in that. Yields whether it is float64.

    Whatever is compiled inside the block must be out of scope by its end, so that its cached
    conversions can be freed.
    """
    double = _runs_in_float64(model)
    if not double:
        _release([weakref.ref(x) for x in _conversions(model, double=False) if x.itemsize == 8])
    differs_from_caller = double != (jax.dtypes.canonicalize_dtype(float) == np.float64)
    held = _conversions(model, double)  # JAX reuses these for as long as they are held
    try:
        with jax.enable_x64(double):
            yield double
    finally:
        references = [weakref.ref(x) for x in held if x.itemsize == (8 if double else 4)]
        del held
        _release(references, clear_caches=differs_from_caller)


def _runs_in_float64(model: BoundModel) -> bool:
    def narrow_conversions(double: bool) -> list[weakref.ref[np.ndarray]]:
        return [weakref.ref(x) for x in _conversions(model, double) if x.itemsize == 4]

    try:
        return _release(narrow_conversions(double=True))
    except TypeError:  # such as from a loop that carries float32
        pass
    # The cause may be only a cached float32 conversion, so free those and try once more.
    _release(narrow_conversions(double=False))
    try:
        return _release(narrow_conversions(double=True))
    except TypeError:
        return False


def _conversions(model: BoundModel, double: bool) -> list[np.ndarray]:
    """JAX's conversions of the NumPy arrays that the model's density reads."""

    def density() -> Float[jax.Array, ""]:
        started = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_uniform)
        return log_density(started, (), {}, {})[0]

    with jax.enable_x64(double), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the real run will issue any that apply
        constants = constants_of(jax.make_jaxpr(density)())
        return [x for x in constants if isinstance(x, np.ndarray) and x.dtype.kind in "fi"]


def _release(references: list[weakref.ref[np.ndarray]], clear_caches: bool = True) -> bool:
    """Free cached conversions, clearing JAX's caches only if needed.

    Returns whether all are gone.
    """
    remedies: list[Callable[[], object]] = [gc.collect]
    if clear_caches:
        remedies += [jax.clear_caches, gc.collect]
    while any(reference() is not None for reference in references):
        if not remedies:
            return False
        remedies.pop(0)()
    return True
