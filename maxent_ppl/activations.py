"""Activations φ, and the gains D = φ'(H) that they give to context weights H."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import checks
from .checks import Floats
from .errors import InputError

_SILENT = 1e-12  # stands in for a gain of 0, which a smooth activation reaches only at infinity


class Activation(NamedTuple):
    """φ, its slope φ', and a random draw of context weights whose slopes are the given gains."""

    function: Callable[[Floats], Floats]
    gain: Callable[[Floats], Floats]
    context_weights: Callable[[Floats, np.random.Generator], Floats]


def _relu_weights(gains: Floats, rng: np.random.Generator) -> Floats:
    if not is_binary(gains):
        raise InputError("ReLU has only the gains 0 and 1. Use 'erf' or 'tanh' for these gains.")
    return (2 * gains - 1) * np.abs(rng.standard_normal(gains.shape))


def _erf(x: Floats) -> Floats:
    from scipy.special import erf

    return math.sqrt(math.pi) / 2 * erf(x)  # ∫₀ˣ exp(-y²) dy, whose slope at 0 is 1


def _erf_weights(gains: Floats, rng: np.random.Generator) -> Floats:
    return rng.choice([-1.0, 1.0], gains.shape) * np.sqrt(-np.log(np.maximum(gains, _SILENT)))


def _tanh_weights(gains: Floats, rng: np.random.Generator) -> Floats:
    return rng.choice([-1.0, 1.0], gains.shape) * np.arccosh(np.maximum(gains, _SILENT) ** -0.5)


ACTIVATIONS = {
    "relu": Activation(lambda x: np.maximum(x, 0.0), lambda x: (x > 0) * 1.0, _relu_weights),
    "erf": Activation(_erf, lambda x: np.exp(-np.square(x)), _erf_weights),
    "tanh": Activation(np.tanh, lambda x: 1 - np.tanh(x) ** 2, _tanh_weights),
}


def activation_named(name: str | None) -> Activation:
    return ACTIVATIONS[checks.choice(name, "activation", ACTIVATIONS)]


def is_binary(gains: Floats) -> bool:
    return bool(((gains == 0) | (gains == 1)).all())
