"""Float64 for our samplers, without harm to float32 code that reads the same arrays.

JAX converts a NumPy array once, and reuses the result in either precision for as long as any
compiled function holds it. Arrays that we are handed are therefore copied. Those that a model
closes over cannot be, so their conversions are released before and after it runs.
"""

import gc
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer import init_to_uniform
from numpyro.infer.util import log_density

from maxent_ppl.support.conversions import constants_of

Model = Callable[[], Any]


@contextmanager
def best_precision(model: Model) -> Iterator[bool]:
    """Enter float64, or float32 for a model that runs only in that. Yields whether it is float64.

    Whatever is compiled inside must be out of scope by the end.
    """
    double = _runs_in_float64(model)
    if not double:
        _release([weakref.ref(x) for x in _conversions(model, False) if x.itemsize == 8])
    foreign = double != (jax.dtypes.canonicalize_dtype(float) == np.float64)
    held = _conversions(model, double)  # while these live, they are the ones that JAX reuses
    try:
        with jax.enable_x64(double):
            yield double
    finally:
        references = [weakref.ref(x) for x in held if x.itemsize == (8 if double else 4)]
        del held
        _release(references, clear_caches=foreign)


def _runs_in_float64(model: Model) -> bool:
    def narrow(double: bool) -> list[weakref.ref[Any]]:
        return [weakref.ref(x) for x in _conversions(model, double) if x.itemsize == 4]

    try:
        return _release(narrow(True))
    except TypeError:  # as from a loop that carries float32; perhaps an old conversion made it so
        pass
    _release(narrow(False))
    try:
        return _release(narrow(True))
    except TypeError:
        return False


def _conversions(model: Model, double: bool) -> list[Any]:
    """JAX's conversions of the NumPy arrays that the model's density reads."""

    def density() -> Any:
        started = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_uniform)
        return log_density(started, (), {}, {})[0]

    with jax.enable_x64(double), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the run itself gives those that apply
        constants = constants_of(jax.make_jaxpr(density)())
        return [x for x in constants if isinstance(x, np.ndarray) and x.dtype.kind in "fi"]


def _release(references: list[weakref.ref[Any]], clear_caches: bool = True) -> bool:
    """Free conversions by the mildest means that works, and say whether any did."""
    means: list[Callable[[], Any]] = [gc.collect]
    if clear_caches:
        means += [jax.clear_caches, gc.collect]
    while any(reference() is not None for reference in references):
        if not means:
            return False
        means.pop(0)()
    return True
