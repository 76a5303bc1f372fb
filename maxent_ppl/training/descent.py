"""Full-batch steps, and the rule that sizes them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from .loss import Batch, Weights, loss, loss_and_gradient

MAX_STEPS_AT_ONCE = 64


class StepSize(NamedTuple):
    size: Array
    growth: Array  # the last size over the one before it
    gradient: Weights


def curvature_descent() -> optax.GradientTransformationExtraArgs:
    """Gradient descent whose step is the inverse of the curvature met along the last step.

    This is the rule of Malitsky & Mishchenko, "Adaptive gradient descent without descent". ReLU's
    kinks look like infinite curvature, so the step is kept above one that is always stable.
    """

    def init(weights: Weights) -> StepSize:
        return StepSize(jnp.zeros(()), jnp.ones(()), optax.tree.zeros_like(weights))

    def update(
        gradient: Any, state: Any, params: Any = None, **extra: Any
    ) -> tuple[Weights, StepSize]:
        change = optax.tree.norm(optax.tree.sub(gradient, state.gradient))
        moved = state.size * optax.tree.norm(state.gradient)
        size = jnp.fmin(jnp.sqrt(1 + state.growth) * state.size, moved / (2**0.5 * change))
        size = jnp.maximum(size, _stable_step(params, extra["power"]))
        growth = jnp.where(state.size > 0, size / state.size, 1)
        return optax.tree.scale(-size, gradient), StepSize(size, growth, gradient)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _stable_step(weights: Weights, power: Array) -> Array:
    """One over a bound on the trace of the Gauss-Newton matrix, from φ² ≤ x² and φ'² ≤ 1."""
    w2, I2, H2 = (jnp.mean(x**2) for x in weights)
    return len(weights.w) * power / (2 * (w2 + H2 + (w2 + I2) * len(weights.I) / 3))


def _descend(
    optimizer: Any, activation: str, weights: Weights, state: Any, batch: Batch, steps: int
) -> tuple[Weights, Any, Array]:
    """Take `steps` steps. The loss before each is in the first entries of the last result."""

    def step(index: int, carry: tuple[Weights, Any, Array]) -> tuple[Weights, Any, Array]:
        weights, state, losses = carry
        value, gradient = loss_and_gradient(activation, weights, batch)
        extra = {"value": value, "grad": gradient, "value_fn": lambda x: loss(activation, x, batch)}
        if isinstance(state, StepSize):
            extra["power"] = batch.power
        updates, state = optimizer.update(gradient, state, weights, **extra)
        return optax.tree.add(weights, updates), state, losses.at[index].set(value)

    return jax.lax.fori_loop(0, steps, step, (weights, state, jnp.zeros(MAX_STEPS_AT_ONCE)))


Descend = Callable[[str, Weights, Any, Batch, int], tuple[Weights, Any, Array]]


def _compiled(optimizer: Any) -> Descend:
    return jax.jit(partial(_descend, optax.with_extra_args_support(optimizer)), static_argnums=0)


_fixed_descent = optax.inject_hyperparams(optax.sgd)  # the rate is state, so it is not compiled in
_ADAPTIVE, _FIXED = _compiled(curvature_descent()), _compiled(_fixed_descent(0.0))


def prepare(weights: Weights, learning_rate: float | None, optimizer: Any) -> tuple[Descend, Any]:
    """The function that takes steps, and the optimiser's first state."""
    if optimizer is not None:
        return _compiled(optimizer), optimizer.init(weights)
    if learning_rate is not None:
        return _FIXED, _fixed_descent(learning_rate).init(weights)
    return _ADAPTIVE, curvature_descent().init(weights)
