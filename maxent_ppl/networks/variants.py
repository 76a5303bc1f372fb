"""The activations, forms and step sizes with which the same weights could be run.

Weights alone do not say which of these a network was trained with. `read_network` and
`troubleshoot` look among them for one that does a task, and `explain` for one that equals a model.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from maxent_ppl.support.activations import ACTIVATIONS
from maxent_ppl.support.types import Forwarded

from .layer import Layer
from .rnn import FORMS, RNN

Plain = TypeVar("Plain", bound=RNN | Layer)

_COMMON_STEP_SIZES = (0.1, 0.2, 1.0)
_STEP_SIZE_GRID = (0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1.0)
_SMALLEST_STEP_SIZE = 1e-4
# The step size is fitted for this many of the best variants, and for any with an error below this.
_ALWAYS_FITTED, _PROMISING_ERROR = 2, 0.1
_LARGEST_ERROR = 1e100  # stands in for an overflow, so that the optimiser's arithmetic stays finite


def choices(network: RNN | Layer) -> dict[str, tuple[str | float, ...]]:
    """For each option of the dynamics, the values that it could take while the others stay."""
    if isinstance(network, Layer):
        return {"activation": tuple(ACTIVATIONS)}
    return {
        "activation": tuple(ACTIVATIONS),
        "form": (network.form,) if network.readout == "unbiased-rates" else FORMS,
        "readout": ("rates", "state") if network.form == "current" else (network.readout,),
        "step_size": () if np.ndim(network.step_size) else _COMMON_STEP_SIZES,
    }


def variant(network: Plain, **options: Forwarded) -> Plain:
    """The network with some of its constructor's arguments changed."""
    if isinstance(network, Layer):
        return replace(network, **options)
    return cast(Plain, network.replace(**options))


def best_variants(network: Plain, error: Callable[[Plain], float]) -> Iterator[Plain]:
    """Try every combination of the `choices`, and yield those that could have no `error`.

    A step size can be any number, so it is fitted. The most promising variants come first.
    """
    variants = [variant(network, activation=name) for name in choices(network)["activation"]]
    if isinstance(network, Layer):
        yield from variants
        return
    from scipy.optimize import minimize_scalar

    forms = [variant(one, form=form, readout="rates") for one in variants for form in FORMS[::-1]]
    variants = [variant(one, readout=name) for one in forms for name in choices(one)["readout"]]

    def error_at(step_size: float, one: Plain) -> float:
        return min(error(variant(one, step_size=step_size)), _LARGEST_ERROR)

    errors = np.array([[error_at(step, one) for step in _STEP_SIZE_GRID] for one in variants])
    for rank, index in enumerate(errors.min(1).argsort()):
        best, one = errors[index].argmin(), variants[index]
        if rank < _ALWAYS_FITTED or errors[index, best] < _PROMISING_ERROR:
            lower, _, upper = (_SMALLEST_STEP_SIZE, *_STEP_SIZE_GRID, 1.0)[best : best + 3]
            fit = minimize_scalar(
                error_at, bounds=(lower, upper), args=(one,), options={"xatol": 1e-8}
            )
            yield variant(one, step_size=float(f"{fit.x:.5g}"))
