"""The multipliers of a `MaxEnt` in JAX: densities and exact draws that can be traced."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Float, Int, PRNGKeyArray

from maxent_ppl.support.conversions import unshared
from maxent_ppl.support.types import AnyArray, PyTree

from ..gains.draws import TYPICAL_DISTANCE, WIDE_GAP
from ..gains.general import GeneralLaw
from ..gains.symmetric import Form, SymmetricLaw, totals_of
from ..gains.totals import uniform_totals
from ..parameters import LinearParameters


class SymmetricG(NamedTuple):
    """The matrix G of a symmetric target, by its two eigenvalues. See `SymmetricLaw`."""

    form: Form
    differences: Float[AnyArray, ""] | float
    mean: Float[AnyArray, ""] | float


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedMultipliers:
    """The multipliers of a `MaxEnt` as a pytree, so that one compilation serves every variance.

    The arrays stay in NumPy's float64 until a sampler converts them. Float32 cannot resolve 1 - Q
    near the smallest variance, so the gaps of the vertices are tabulated in float64, and only the
    offset from the nearest one is computed.

    Attributes:
        gaps: The gap at each vertex, or for each fixed neuron. For a symmetric target there is one
            entry for each count of ones.
        strides: The index of a vertex in `gaps` is ``vertex @ strides``.
    """

    gain_kind: str = field(metadata={"static": True})
    alpha: Float[AnyArray, ""] | float
    beta: Float[AnyArray, " inputs"]
    G: SymmetricG | Float[AnyArray, "inputs contexts"]
    gaps: Float[AnyArray, " vertices"]
    strides: Int[AnyArray, " contexts"]
    fixed_gains: Float[AnyArray, "neurons contexts"] | None = None

    @classmethod
    def of(cls, maxent: LinearParameters) -> "TracedMultipliers":
        law, K = maxent.law, maxent.contexts
        G: SymmetricG | np.ndarray
        fixed_gains = None if isinstance(maxent.gains, str) else maxent.gains
        if isinstance(law, SymmetricLaw):
            G = SymmetricG(law.form, law.differences, law.mean)
            gaps, strides = law.form.vertex_gap(np.arange(K + 1.0)), np.ones(K, np.int32)
        else:
            assert isinstance(law, GeneralLaw)
            G = law.G
            if fixed_gains is None:
                gaps, strides = law.vertices.gaps, 1 << np.arange(K, dtype=np.int32)
            else:
                gaps, strides = law.gap(fixed_gains), np.zeros(K, np.int32)
        return unshared(
            cls(
                maxent.gain_kind,
                alpha=maxent.alpha,
                beta=maxent.beta,
                G=G,
                gaps=gaps,
                strides=strides,
                fixed_gains=fixed_gains,
            )
        )

    @property
    def contexts(self) -> int:
        return len(self.strides)

    def drive(self, D: Float[jax.Array, "*batch contexts"]) -> Float[jax.Array, "*batch inputs"]:
        """Compute G D."""
        if isinstance(self.G, SymmetricG):
            mean = D.sum(-1, keepdims=True) / self.contexts
            return self.G.differences * (D - mean) + self.G.mean * mean
        return jnp.dot(D, self.G.T)

    def gap(self, D: Float[jax.Array, "*batch contexts"]) -> Float[jax.Array, " *batch"]:
        """Compute 1 - Q(D), for binary or continuous gains."""
        vertex = jnp.round(D)
        gap = jnp.asarray(self.gaps)[(vertex.astype(np.int32) * self.strides).sum(-1)]
        if self.gain_kind == "binary":
            return gap
        if isinstance(self.G, SymmetricG):
            return gap + self.G.form.widening(*totals_of(D))
        return gap - (self.drive(D + vertex) * self.drive(D - vertex)).sum(-1)

    def draw_gains(self, key: PRNGKeyArray) -> Float[jax.Array, " contexts"]:
        """Draw one neuron's gains exactly from p(D) ∝ (1 - Q)^(-1/2), as floats."""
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
        """Draw continuous gains, with the envelope of `gains.draws.draw_by_rejection`."""
        K, smallest = self.contexts, self.gaps.min()
        if isinstance(self.G, SymmetricG):
            curvature = jnp.full(K, ((K - 1) * self.G.form.p + self.G.form.q) / K)
        else:
            curvature = (self.G**2).sum(0)
        terms = jnp.append(smallest, curvature / 4 * (smallest < WIDE_GAP))
        shares = terms.at[1:].multiply(TYPICAL_DISTANCE)
        shares /= shares.sum()
        log_floor = (xlogy(shares, terms) - xlogy(shares, shares)).sum()

        def propose(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            key, size, side, test = jax.random.split(carry[0], 4)
            log_twice_e = -jax.random.exponential(size, (K,)) / (1 - shares[1:] / 2)
            e = jnp.exp(log_twice_e) / 2
            D = jnp.where(jax.random.bernoulli(side, shape=(K,)), 1 - e, e)
            log_ratio = jnp.log(self.gap(D)) - log_floor - log_twice_e @ shares[1:]
            return key, D, log_ratio > 2 * jax.random.exponential(test)  # NaN ends the loop

        start: PyTree = key, jnp.zeros(K), True
        return jax.lax.while_loop(lambda carry: carry[2], propose, start)[1]


Multipliers = TracedMultipliers  # the name in older pickles
