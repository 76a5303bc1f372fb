"""The multipliers of a `MaxEnt` in JAX: densities and exact draws that can be traced."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

from maxent_ppl.support.conversions import unshared

from ..gains.draws import WIDE_GAP
from ..gains.general import GeneralLaw
from ..gains.symmetric import Form, SymmetricLaw, totals_of
from ..gains.totals import uniform_totals
from ..parameters import Parameters

Array = Any  # a NumPy array or a tracer: arrays stay NumPy's float64 until a sampler uses them


class SymmetricG(NamedTuple):
    form: Form
    differences: Array
    mean: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Multipliers:
    """A `MaxEnt` as a pytree, so that one compiled sampler serves every variance.

    Float32 cannot resolve 1 - Q near the smallest variance. So the `gaps` of the vertices (or of
    the fixed neurons) are tabulated in float64, and only the distance from them is computed.

    Attributes:
        strides: The index of a vertex in `gaps` is ``vertex @ strides``.
    """

    gain_kind: str = field(metadata={"static": True})
    alpha: Array
    beta: Array
    G: SymmetricG | Array
    gaps: Array
    strides: Array
    fixed_gains: Array = None

    @classmethod
    def of(cls, maxent: Parameters) -> "Multipliers":
        law, K = maxent.law, maxent.contexts
        if isinstance(law, SymmetricLaw):
            G = SymmetricG(law.form, law.differences, law.mean)
            rest: Any = G, law.form.vertex_gap(np.arange(K + 1.0)), np.ones(K, np.int32)
        elif isinstance(maxent.gains, str):
            assert isinstance(law, GeneralLaw)
            rest = law.G, law.vertices.gaps, 1 << np.arange(K, dtype=np.int32)
        else:
            assert isinstance(law, GeneralLaw)
            rest = law.G, law.gap(maxent.gains), np.zeros(K, np.int32), maxent.gains
        return unshared(cls(maxent.gain_kind, maxent.alpha, maxent.beta, *rest))

    @property
    def contexts(self) -> int:
        return len(self.strides)

    def drive(self, D: Array) -> Array:
        """G D, (..., inputs)."""
        if isinstance(self.G, SymmetricG):
            mean = D.sum(-1, keepdims=True) / self.contexts
            return self.G.differences * (D - mean) + self.G.mean * mean
        return jnp.dot(D, self.G.T)

    def gap(self, D: Array) -> Array:
        """1 - Q(D) for binary or continuous gains, (...)."""
        vertex = jnp.round(D)
        gap = jnp.asarray(self.gaps)[(vertex.astype(np.int32) * self.strides).sum(-1)]
        if self.gain_kind == "binary":
            return gap
        if isinstance(self.G, SymmetricG):
            return gap + self.G.form.widening(*totals_of(D))
        return gap - (self.drive(D + vertex) * self.drive(D - vertex)).sum(-1)

    def draw_gains(self, key: jax.Array) -> jax.Array:
        """One exact draw from p(D) ∝ (1 - Q)^(-1/2), as floats."""
        if self.gain_kind == "continuous":
            return jax.lax.stop_gradient(self)._draw_by_rejection(key)
        K, (key, shuffle) = self.contexts, jax.random.split(key)
        odds = jax.lax.rsqrt(self.gaps)
        if not isinstance(self.G, SymmetricG):
            pattern = jax.random.choice(key, len(odds), p=odds)
            return (pattern // self.strides % 2).astype(float)
        ones = jax.random.choice(
            key, K + 1, p=odds * unshared(uniform_totals("binary", K, K).weight)
        )
        return (jax.random.permutation(shuffle, K) < ones).astype(float)

    def _draw_by_rejection(self, key: jax.Array) -> jax.Array:
        """The envelope of `gains.draws.draw_by_rejection`, whose rate survives a vanishing gap."""
        K, smallest = self.contexts, self.gaps.min()
        if isinstance(self.G, SymmetricG):
            curvature = jnp.full(K, ((K - 1) * self.G.form.p + self.G.form.q) / K)
        else:
            curvature = (self.G**2).sum(0)
        terms = jnp.append(smallest, curvature / 4 * (smallest < WIDE_GAP))
        shares = terms.at[1:].multiply(0.4)
        shares /= shares.sum()
        log_floor = (xlogy(shares, terms) - xlogy(shares, shares)).sum()

        def propose(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            key, size, side, test = jax.random.split(carry[0], 4)
            log_twice_e = -jax.random.exponential(size, (K,)) / (1 - shares[1:] / 2)
            e = jnp.exp(log_twice_e) / 2
            D = jnp.where(jax.random.bernoulli(side, shape=(K,)), 1 - e, e)
            log_ratio = jnp.log(self.gap(D)) - log_floor - log_twice_e @ shares[1:]
            return key, D, log_ratio > 2 * jax.random.exponential(test)  # NaN ends the loop

        return jax.lax.while_loop(lambda carry: carry[2], propose, (key, jnp.zeros(K), True))[1]
