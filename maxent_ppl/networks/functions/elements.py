"""Activations and precision in JAX."""

import math
from collections.abc import Callable, Mapping
from functools import cache, partial

import jax
import jax.numpy as jnp
from jax import Array

from maxent_ppl.support.types import AnyArray

Weights = Mapping[str, Array]

# φ, as in `support.activations`, and then those that only a `StackedNetwork` may have.
ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "relu": jax.nn.relu,
    "erf": lambda x: math.sqrt(math.pi) / 2 * jax.lax.erf(x),
    "tanh": jnp.tanh,
    "softplus": jax.nn.softplus,
    "sigmoid": jax.nn.sigmoid,
    "rectified-tanh": lambda x: jax.nn.relu(jnp.tanh(x)),
    "linear": lambda x: x,
    "elu": jax.nn.elu,
    "selu": jax.nn.selu,
    "gelu": partial(jax.nn.gelu, approximate=False),
    "gelu-tanh": partial(jax.nn.gelu, approximate=True),
    "silu": jax.nn.silu,
    "leaky-relu": jax.nn.leaky_relu,
    "leaky-relu-0.2": partial(jax.nn.leaky_relu, negative_slope=0.2),
    "hard-sigmoid": jax.nn.hard_sigmoid,
    "hard-sigmoid-0.2": lambda x: jnp.clip(0.2 * x + 0.5, 0, 1),
    "softmax": jax.nn.softmax,
    "log-softmax": jax.nn.log_softmax,
}

# φ' as a function of φ.
_SLOPES: dict[str, Callable[[Array], Array]] = {
    "relu": lambda r: (r > 0).astype(r.dtype),
    "tanh": lambda r: 1 - r * r,
    "softplus": lambda r: -jnp.expm1(-r),
    "sigmoid": lambda r: r * (1 - r),
    "rectified-tanh": lambda r: jnp.where(r > 0, 1 - r * r, 0),
}


@cache
def lean_activation(name: str) -> Callable[[Array], Array]:
    """φ, whose gradient keeps nothing but its output, which the next product keeps anyway."""
    if name not in _SLOPES:
        return jax.checkpoint(ACTIVATIONS[name], prevent_cse=False)
    phi = jax.custom_jvp(lambda x: ACTIVATIONS[name](x))
    scaled = jax.checkpoint(lambda r, dx: _SLOPES[name](r) * dx, prevent_cse=False)
    phi.defjvps(lambda dx, r, x: scaled(r, dx))
    return phi


def in_one_precision(
    weights: Mapping[str, AnyArray], inputs: AnyArray
) -> tuple[dict[str, Array], Array]:
    """JAX arrays, all of the widest type among them."""
    dtype = jnp.result_type(float, inputs, *weights.values())
    return {name: jnp.asarray(x, dtype) for name, x in weights.items()}, jnp.asarray(inputs, dtype)
