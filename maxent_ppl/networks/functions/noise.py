"""Normal noise for every step of a scan, at a tenth of the cost of `jax.random.normal`.

JAX's generator would cost more than the rest of a small network's gradient. Here it draws only one
word for each step. An entry's bits are a hash of that word and of its position, and a polynomial
turns them into a normal quantile. Like float32 normals anywhere, they end at 5.4 deviations.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

# Φ⁻¹((1 + u) / 2) / u in powers of (1 - u²)^(1/16) - 3/4, by least squares; right to 2 in 10⁵.
_QUANTILE = (
    *(2.819648549, -6.623182313, -0.318142907, 2.060168780, 18.853495378),
    *(20.628634285, -31.284253098, -124.150042508, -94.640348566),
)


class TrialNoise(NamedTuple):
    """In place of a key: a trial's noise follows from its tag, wherever it stands in the batch.

    The trials' noise must be right for each trial alone, but need not be independent among them.
    """

    key: PRNGKeyArray
    tags: UInt32[Array, " trials"]


def shared_normal_steps(
    noise: TrialNoise, steps: int, neurons: int
) -> tuple[Float[Array, "steps neurons"], Float[Array, "steps trials"]]:
    """One pattern for each step, and the sign with which each trial receives it.

    Each trial then has independent standard normals, and no two trials are correlated. That costs
    almost nothing, whereas normals for every trial can be half the cost of a low-rank network.
    """
    words, normals = normal_steps(noise.key, steps, (neurons,))
    bits = _mixed(_mixed(noise.tags) ^ words[:, None])
    return jax.vmap(normals)(words), jnp.where(bits >> 31, np.float32(1), np.float32(-1))


def normal_steps(
    key: Array, steps: int, shape: tuple[int, ...]
) -> tuple[Array, Callable[[Array], Array]]:
    """A word for each step, and the function that turns a word into standard normals."""
    words, bits = _bit_steps(key, steps, shape)
    return words, lambda word: quantile(bits(word))


def uniform_steps(
    key: Array, steps: int, shape: tuple[int, ...]
) -> tuple[Array, Callable[[Array], Array]]:
    """As `normal_steps`, for numbers that are uniform on [0, 1)."""
    words, bits = _bit_steps(key, steps, shape)
    return words, lambda word: (bits(word) >> 8).astype(jnp.float32) * 2.0**-24


def _bit_steps(
    key: Array, steps: int, shape: tuple[int, ...]
) -> tuple[Array, Callable[[Array], Array]]:
    words = jax.random.bits(key, (steps + 1,), jnp.uint32)
    positions = _mixed(jnp.arange(math.prod(shape), dtype=jnp.uint32) + words[0]).reshape(shape)
    return words[1:], lambda word: _mixed(positions ^ word)


def _mixed(x: Array) -> Array:
    """A bijection in which every bit moves every other; Wellons's hash prospector found it."""
    x = (x ^ x >> 16) * np.uint32(0x21F0AAAD)
    x = (x ^ x >> 15) * np.uint32(0x735A2D97)
    return x ^ x >> 15


def quantile(bits: Array) -> Array:
    """Standard normals from uniform words. Square roots cost less than a logarithm."""
    u = (bits.astype(jnp.int32) >> 7 | 1).astype(jnp.float32) * 2.0**-24  # within (-1, 1)
    root = (1 - u) * (1 + u)
    for _ in range(4):
        root = jnp.sqrt(root)
    ratio = jnp.zeros_like(u)
    for coefficient in reversed(_QUANTILE):
        ratio = ratio * (root - 0.75) + coefficient
    return u * ratio
