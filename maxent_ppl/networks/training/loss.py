"""The non-linear network's relative squared error, with a hand-written gradient.

Automatic differentiation stores several (contexts, stimuli, neurons) arrays and spends its time
moving them through memory. Here a few stimuli at a time go forward and straight back, in cache.
Every context sees the same stimuli, so the products with the input weights are made only once.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..functions.elements import ACTIVATIONS

BLOCK = 8  # stimuli that are processed together
_FEW_INPUTS = 3  # with so few, a sum of outer products is faster than a matrix product
_MAX_UNROLLED = 32  # terms of a sum; with more, compilation is slow
_MAX_GROUPS = 10  # of neurons

# φ' of the activations that can be trained.
GAINS: dict[str, Callable[[Array], Array]] = {
    "relu": lambda x: (x > 0).astype(x.dtype),
    "erf": lambda x: jnp.exp(-x * x),
    "tanh": lambda x: 1 - jnp.tanh(x) ** 2,
}


class Weights(NamedTuple):
    """The output weights w, the input weights I and the context weights H.

    Neurons lie along the last axis, which is the one that the processor vectorises.
    """

    w: Float[Array, " neurons"]
    I: Float[Array, "inputs neurons"]
    H: Float[Array, "contexts neurons"]


class TrainingSet(NamedTuple):
    """The training set on which a loss is measured.

    Attributes:
        stimuli: Room for the largest training set, in blocks.
        blocks: How many of the blocks are in use. Changing this needs no new compilation.
        target: The matrix that maps a stimulus to the right answer in each context.
        power: The mean square of the right answers, by which the squared error is divided.
    """

    stimuli: Float[Array, "capacity block inputs"]
    blocks: Int[Array, ""] | int
    target: Float[Array, "contexts inputs"]
    power: Float[Array, ""]


@partial(jax.jit, static_argnums=0)
def residuals(
    activation: str,
    weights: Weights,
    stimuli: Float[Array, "blocks block inputs"],
    target: Float[Array, "contexts inputs"],
) -> Float[Array, "blocks block contexts"]:
    """The outputs less the right answers."""
    return jax.lax.map(lambda u: _forward(activation, weights, u, target)[0], stimuli)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def loss(activation: str, weights: Weights, batch: TrainingSet) -> Float[Array, ""]:
    return loss_and_gradient(activation, weights, batch)[0]


def loss_and_gradient(
    activation: str, weights: Weights, batch: TrainingSet
) -> tuple[Float[Array, ""], Weights]:
    w, I, H = weights

    def back(drive: Array, H: Array, error: Array) -> Array:
        if activation == "relu":
            return jnp.where(drive > -H, error, 0)
        return GAINS[activation](drive + H) * error

    def add_block(index: int, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        squares, dw, dI, dH = sums
        u = batch.stimuli[index]
        error, drive, activity = _forward(activation, weights, u, batch.target)
        if activation != "relu":
            dw += error.ravel() @ activity
        signal = _sum_over(lambda h, e: back(drive, h, e[:, None]), H, error.T)
        dI += _sum_over(jnp.outer, u, signal) if len(I) <= _FEW_INPUTS else u.T @ signal
        dH += _sum_over(lambda x, e: back(x, H, e[:, None]), drive, error)
        return squares + jnp.sum(error**2), dw, dI, dH

    zeros = jnp.zeros((), w.dtype), *map(jnp.zeros_like, weights)
    squares, dw, dI, dH = jax.lax.fori_loop(0, batch.blocks, add_block, zeros)
    if activation == "relu":  # φ(x) = x φ'(x)
        dw = jnp.sum(I * dI, axis=0) + jnp.sum(H * dH, axis=0)
    total = batch.blocks * BLOCK * len(H) * batch.power
    scale = 2 / (total * len(w))
    return squares / total, Weights(scale * dw, scale * w * dI, scale * w * dH)


def _forward(activation: str, weights: Weights, u: Array, target: Array) -> tuple[Array, ...]:
    w, I, H = weights
    drive = u @ I
    activity = ACTIVATIONS[activation](drive[:, None] + H).reshape(-1, len(w))
    output = _relu_output(w, drive, H) if activation == "relu" else activity @ w
    return output.reshape(BLOCK, -1) / len(w) - u @ target.T, drive, activity


def _relu_output(w: Array, drive: Array, H: Array) -> Array:
    """The output, summed over groups of neurons in turn. ReLU's gradient needs no activities."""
    groups = max(n for n in range(1, _MAX_GROUPS + 1) if len(w) % n == 0)
    parts = zip(*(jnp.split(x, groups, axis=-1) for x in (w, drive, H)), strict=True)
    folded = jnp.asarray(sum(w * jnp.maximum(drive[:, None] + H, 0) for w, drive, H in parts))
    return folded.reshape(-1, len(w) // groups) @ jnp.ones(len(w) // groups, w.dtype)


def _sum_over(term: Callable[[Array, Array], Array], first: Array, second: Array) -> Array:
    """Σ_k term(first[k], second[k]). Written out, it runs several times faster than a reduction."""
    if len(first) > _MAX_UNROLLED:
        return jax.vmap(term)(first, second).sum(axis=0)
    return jnp.asarray(sum(map(term, first, second)))


loss.defvjp(
    loss_and_gradient,
    lambda _, gradient, cotangent: (jax.tree.map(lambda g: cotangent * g, gradient), None),
)
