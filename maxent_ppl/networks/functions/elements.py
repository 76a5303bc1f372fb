"""Activations, precision and noise in JAX."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Weights = Mapping[str, Array]

# φ, as in `support.activations`.
ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "relu": jax.nn.relu,
    "erf": lambda x: math.sqrt(math.pi) / 2 * jax.lax.erf(x),
    "tanh": jnp.tanh,
    "softplus": jax.nn.softplus,
    "sigmoid": jax.nn.sigmoid,
    "rectified-tanh": lambda x: jax.nn.relu(jnp.tanh(x)),
}


def in_one_precision(weights: Mapping[str, Any], inputs: Any) -> tuple[dict[str, Array], Array]:
    """JAX arrays, all of the widest type among them."""
    dtype = jnp.result_type(float, inputs, *weights.values())
    return {name: jnp.asarray(x, dtype) for name, x in weights.items()}, jnp.asarray(inputs, dtype)
