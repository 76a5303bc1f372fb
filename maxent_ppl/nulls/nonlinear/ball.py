"""A ball as the support of a NumPyro site, with a smooth bijection onto it for NUTS."""

import jax
import jax.numpy as jnp
from jaxtyping import Float
from numpyro.distributions import biject_to, constraints, transforms

from maxent_ppl.support.types import AnyArray, PyTree

_SERIES_LIMIT = 1e-6  # a squared length below which two terms of a series are exact


def to_unit_ball(
    u: Float[jax.Array, "*batch dims"],
) -> tuple[Float[jax.Array, "*batch dims"], Float[jax.Array, " *batch"]]:
    """Map u to u tanh|u| / |u|, inside the unit ball. Also returns the log Jacobian determinant."""
    square = jnp.sum(u**2, -1)
    small = square < _SERIES_LIMIT
    length = jnp.sqrt(jnp.where(small, 1, square))
    across = jnp.where(small, 1 - square / 3, jnp.tanh(length) / length)
    log_along = jnp.where(small, -square, 2 * (jnp.log(2) - jnp.logaddexp(length, -length)))
    return u * across[..., None], log_along + (u.shape[-1] - 1) * jnp.log(across)


def from_unit_ball(x: Float[jax.Array, "*batch dims"]) -> Float[jax.Array, "*batch dims"]:
    """The inverse of `to_unit_ball`."""
    square = jnp.sum(x**2, -1, keepdims=True)
    small = square < _SERIES_LIMIT
    length = jnp.sqrt(jnp.where(small, 0.25, square))
    return x * jnp.where(small, 1 + square / 3, jnp.arctanh(length) / length)


class Ball(constraints.Constraint):
    """Vectors no longer than `radius`, with each entry in units of its `scale`."""

    event_dim = 1

    def __init__(self, radius: float, scale: tuple[float, ...]) -> None:
        self.radius, self.scale = radius, scale

    @property
    def semiaxes(self) -> jax.Array:
        return self.radius * jnp.array(self.scale)

    def __call__(self, x: Float[AnyArray, "*batch dims"]) -> jax.Array:
        square = jnp.sum((x / self.semiaxes) ** 2, -1)
        return square <= 1 + 8 * jnp.finfo(square.dtype).eps  # allow for rounding in the bijection

    def feasible_like(self, prototype: AnyArray) -> jax.Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple[PyTree, PyTree]:
        return (), ((), {"radius": self.radius, "scale": self.scale})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, Ball) and vars(self) == vars(other)

    def __repr__(self) -> str:
        return f"Ball(radius={self.radius:g})"


class BallTransform(transforms.Transform):
    """A bijection from all vectors onto a `Ball`. Near the origin it only applies the scale."""

    def __init__(self, ball: Ball) -> None:
        self.ball = ball

    @property
    def domain(self) -> constraints.Constraint:
        return constraints.real_vector

    @property
    def codomain(self) -> Ball:
        return self.ball

    def __call__(self, x: Float[jax.Array, "*batch dims"]) -> jax.Array:
        return to_unit_ball(x / self.ball.radius)[0] * self.ball.semiaxes

    def _inverse(self, y: Float[jax.Array, "*batch dims"]) -> jax.Array:
        return from_unit_ball(y / self.ball.semiaxes) * self.ball.radius

    def log_abs_det_jacobian(
        self,
        x: Float[jax.Array, "*batch dims"],
        y: Float[jax.Array, "*batch dims"],
        intermediates: object = None,
    ) -> jax.Array:
        return to_unit_ball(x / self.ball.radius)[1] + jnp.log(jnp.array(self.ball.scale)).sum()

    def tree_flatten(self) -> tuple[PyTree, PyTree]:
        return (self.ball,), (("ball",), {})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, BallTransform) and self.ball == other.ball


biject_to.register(Ball, BallTransform)
