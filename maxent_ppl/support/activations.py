"""Activations φ, and the gains D = φ'(H) that they give to context weights H."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from . import checks
from .errors import InputError
from .types import Floats

# A smooth activation has a gain of 0 only at an infinite weight, so smaller gains are raised to
# this.
_SMALLEST_GAIN = 1e-12


class Activation(NamedTuple):
    """An activation function and its derivative. Both keep their argument's precision.

    Attributes:
        function: The activation φ.
        gain: Its derivative φ'.
        bound: The supremum of ``|φ|``, which is infinite for an unbounded activation.
    """

    function: Callable[[Floats], Floats]
    gain: Callable[[Floats], Floats]
    bound: float


def relu(x: Floats, out: Floats | None = None) -> Floats:
    """Return max(x, 0).

    It compares with a row of zeros, which NumPy vectorises, unlike a scalar.
    """
    return np.maximum(x, np.zeros(np.shape(x)[-1:], np.result_type(x, 0.0)), out=out)


def _relu_weights(gains: Floats, rng: np.random.Generator) -> Floats:
    if not is_binary(gains):
        raise InputError("ReLU has only the gains 0 and 1. Use 'erf' or 'tanh' for these gains.")
    return (2 * gains - 1) * np.abs(rng.standard_normal(gains.shape))


def _erf(x: Floats) -> Floats:
    from scipy.special import erf

    return math.sqrt(math.pi) / 2 * erf(x)  # ∫₀ˣ exp(-y²) dy, whose slope at 0 is 1


def _erf_weights(gains: Floats, rng: np.random.Generator) -> Floats:
    return rng.choice([-1.0, 1.0], gains.shape) * np.sqrt(
        -np.log(np.maximum(gains, _SMALLEST_GAIN))
    )


def _tanh_weights(gains: Floats, rng: np.random.Generator) -> Floats:
    return rng.choice([-1.0, 1.0], gains.shape) * np.arccosh(
        np.maximum(gains, _SMALLEST_GAIN) ** -0.5
    )


def _sigmoid(x: Floats) -> Floats:
    return (1 + np.tanh(x / 2)) / 2


def _softplus(x: Floats) -> Floats:
    return relu(x) + np.log1p(np.exp(-np.abs(x)))


def _step(x: Floats) -> Floats:
    return (x > 0).astype(np.result_type(x, 1.0))


def _tanh_slope(x: Floats) -> Floats:
    return 1 - np.tanh(x) ** 2


ACTIVATIONS = {
    "relu": Activation(relu, _step, math.inf),
    "erf": Activation(_erf, lambda x: np.exp(-np.square(x)), math.sqrt(math.pi) / 2),
    "tanh": Activation(np.tanh, _tanh_slope, 1.0),
    "softplus": Activation(_softplus, _sigmoid, math.inf),
    "sigmoid": Activation(_sigmoid, lambda x: _tanh_slope(x / 2) / 4, 1.0),
    "rectified-tanh": Activation(
        lambda x: relu(np.tanh(x)), lambda x: _step(x) * _tanh_slope(x), 1.0
    ),
}

# The activations of the paper's networks. Each maps to a function that draws context weights H with
# given gains φ'(H).
GAIN_ACTIVATIONS = {"relu": _relu_weights, "erf": _erf_weights, "tanh": _tanh_weights}
LINEAR = "gain-modulated"  # the network that is linearised at zero stimulus
POSTERIOR_NETWORKS = (LINEAR, *GAIN_ACTIVATIONS)
ODD = ("tanh", "erf")  # with these, the incoming weights -x are as likely as x


def activation_named(name: str | None, among: Collection[str] = ACTIVATIONS) -> Activation:
    """Look up an activation, and refuse a name that is not in `among`."""
    return ACTIVATIONS[checks.choice(name, "activation", among)]


def is_binary(gains: Floats) -> bool:
    return bool(((gains == 0) | (gains == 1)).all())
