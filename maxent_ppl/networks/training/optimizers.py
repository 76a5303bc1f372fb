"""The optimisers that `train` uses when it is given none.

Each is built once and holds its rates in its state, so another rate needs no new compilation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from maxent_ppl.support.types import PyTree

from .loss import Weights

# An optimiser, and its state before the first step.
Initialised = tuple[optax.GradientTransformation, optax.OptState]

_ADAM_RATE = 0.02  # as a fraction of each array's initial root mean square
# The longest step, as a fraction of the weights' norm. It keeps the path near the gradient flow.
_MAX_RELATIVE_STEP = 0.02


class _RatesState(NamedTuple):
    rates: PyTree  # one learning rate for each array
    inner: optax.OptState


def _with_rates(direction: optax.GradientTransformation) -> optax.GradientTransformation:
    def update(gradient: PyTree, state: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]:
        steps, inner = direction.update(gradient, state.inner)
        updates = jax.tree.map(lambda step, rate: -step * rate, steps, state.rates)
        return updates, _RatesState(state.rates, inner)

    return optax.GradientTransformation(direction.init, update)


_GRADIENT_DESCENT, _ADAM = _with_rates(optax.identity()), _with_rates(optax.scale_by_adam())


def gradient_descent(weights: PyTree, learning_rate: float) -> Initialised:
    """Plain gradient descent with a fixed step."""
    rates = jax.tree.map(lambda _: np.float32(learning_rate), weights)
    return _GRADIENT_DESCENT, _RatesState(rates, _GRADIENT_DESCENT.init(weights))


def scaled_adam(weights: dict[str, Float[np.ndarray, "..."]]) -> Initialised:
    """Adam, with a rate for each array in proportion to its initial scale.

    An array of zeros takes the smallest scale among the others.
    """
    scales = {name: float(np.sqrt(np.mean(array**2))) for name, array in weights.items()}
    smallest = min(filter(None, scales.values()), default=1.0)
    rates = {name: np.float32(_ADAM_RATE * (scale or smallest)) for name, scale in scales.items()}
    return _ADAM, _RatesState(rates, _ADAM.init(weights))


class _BarzilaiBorweinState(NamedTuple):
    step_size: Float[Array, ""]
    gradient: Weights
    target_power: Float[Array, ""]


def _barzilai_borwein_update(
    gradient: PyTree, state: PyTree, params: PyTree = None
) -> tuple[PyTree, PyTree]:
    last = state.gradient
    curvature = jnp.abs(optax.tree.vdot(last, optax.tree.sub(last, gradient)))
    size = state.step_size * optax.tree.vdot(last, last) / curvature
    # The first step has no curvature to go by, and a kink of ReLU looks infinitely curved.
    size = jnp.fmax(size, _stable_step_size(params, state.target_power))
    size = jnp.fmin(size, _MAX_RELATIVE_STEP * optax.tree.norm(params) / optax.tree.norm(gradient))
    size = jnp.where(jnp.isfinite(size), size, 0)  # the gradient is 0 if every neuron is silent
    return optax.tree.scale(-size, gradient), state._replace(step_size=size, gradient=gradient)


def _stable_step_size(weights: Weights, target_power: Float[Array, ""]) -> Float[Array, ""]:
    """One over a bound on the trace of the Gauss-Newton matrix, from φ² ≤ x² and φ'² ≤ 1."""
    w2, I2, H2 = (jnp.mean(x**2) for x in weights)
    return len(weights.w) * target_power / (2 * (w2 + H2 + (w2 + I2) * len(weights.I) / 3))


_BARZILAI_BORWEIN = optax.GradientTransformation(optax.tree.zeros_like, _barzilai_borwein_update)


def barzilai_borwein(weights: Weights, target_power: Float[Array, ""]) -> Initialised:
    """Gradient descent whose step size is one over the curvature along the previous step.

    The loss does not fall at every step, but slow directions are crossed many times sooner than
    with any fixed step. This version is for the paper's network only.

    References:
        Barzilai and Borwein (1988). Two-point step size gradient methods. IMA Journal of Numerical
        Analysis 8, 141-148.
    """
    no_gradient = optax.tree.zeros_like(weights)
    return _BARZILAI_BORWEIN, _BarzilaiBorweinState(jnp.zeros(()), no_gradient, target_power)
