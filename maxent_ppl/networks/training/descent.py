"""Full-batch steps, and the rule that sizes them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from .loss import Batch, Weights, loss, loss_and_gradient

LONGEST_STRETCH = 64
_MAX_MOVE = 0.02  # of the weights' norm in one step, which keeps the path near the gradient flow


class StepSize(NamedTuple):
    size: Array
    gradient: Weights


def _curvature_descent() -> optax.GradientTransformationExtraArgs:
    """Gradient descent whose step is one over the curvature met along the last step.

    This is Barzilai and Borwein's rule. The loss does not fall at every step, but slow directions
    are crossed many times sooner than by any fixed step.
    """

    def init(params: Any) -> StepSize:
        return StepSize(jnp.zeros(()), optax.tree.zeros_like(params))

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, StepSize]:
        last = state.gradient
        bend = jnp.abs(optax.tree.vdot(last, optax.tree.sub(last, updates)))
        size = state.size * optax.tree.vdot(last, last) / bend
        # The first step has no curvature to go by, and a kink of ReLU looks infinitely curved.
        size = jnp.fmax(size, _stable_step(params, extra["power"]))
        size = jnp.fmin(size, _MAX_MOVE * optax.tree.norm(params) / optax.tree.norm(updates))
        size = jnp.where(jnp.isfinite(size), size, 0)  # every neuron is silent
        return optax.tree.scale(-size, updates), StepSize(size, updates)

    return optax.GradientTransformationExtraArgs(init, update)


def _stable_step(weights: Weights, power: Array) -> Array:
    """One over a bound on the trace of the Gauss-Newton matrix, from φ² ≤ x² and φ'² ≤ 1."""
    w2, I2, H2 = (jnp.mean(x**2) for x in weights)
    return len(weights.w) * power / (2 * (w2 + H2 + (w2 + I2) * len(weights.I) / 3))


class Stretch(NamedTuple):
    """Consecutive steps on one training set.

    Attributes:
        weights: Where the next step starts.
        state: The optimiser's.
        losses: The loss before each step, or infinity for a step not yet taken.
        best: The weights with the lowest of these losses.
    """

    weights: Weights
    state: Any
    losses: Array
    best: Weights

    @classmethod
    def starting(cls, weights: Weights, state: Any) -> Self:
        return cls(weights, state, jnp.full(LONGEST_STRETCH, jnp.inf, weights.w.dtype), weights)


def _descend(
    optimizer: Any, activation: str, stretch: Stretch, batch: Batch, start: int, stop: int
) -> Stretch:
    def step(index: int, stretch: Stretch) -> Stretch:
        weights, state, losses, best = stretch
        value, gradient = loss_and_gradient(activation, weights, batch)
        extra = {"value": value, "grad": gradient, "value_fn": lambda x: loss(activation, x, batch)}
        if isinstance(state, StepSize):
            extra["power"] = batch.power
        updates, state = optimizer.update(gradient, state, weights, **extra)
        best = optax.tree.where(value < losses.min(), weights, best)
        return Stretch(optax.tree.add(weights, updates), state, losses.at[index].set(value), best)

    return jax.lax.fori_loop(start, stop, step, stretch)


Descend = Callable[[str, Stretch, Batch, int, int], Stretch]


def _compiled(optimizer: Any) -> Descend:
    return jax.jit(partial(_descend, optax.with_extra_args_support(optimizer)), static_argnums=0)


_fixed_descent = optax.inject_hyperparams(optax.sgd)  # the rate is state, so it is not compiled in
_ADAPTIVE, _FIXED = _compiled(_curvature_descent()), _compiled(_fixed_descent(0.0))


def prepare(weights: Weights, learning_rate: float | None, optimizer: Any) -> tuple[Descend, Any]:
    """The function that takes a range of a stretch's steps, and the optimiser's first state."""
    if optimizer is not None:
        return _compiled(optimizer), optimizer.init(weights)
    if learning_rate is not None:
        return _FIXED, _fixed_descent(learning_rate).init(weights)
    return _ADAPTIVE, _curvature_descent().init(weights)
