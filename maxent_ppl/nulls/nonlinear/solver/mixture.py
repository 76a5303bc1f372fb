"""A Gaussian mixture close to the density. It starts chains, and carries them between modes."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float

from maxent_ppl.support.types import Floats

from .blocks import Singles, over_blocks, singles

_NEW_COMPONENTS_SHARE = 0.05


@dataclass(frozen=True)
class Mixture:
    """A mixture of Gaussians with full covariances."""

    weights: Float[np.ndarray, " components"]
    means: Float[np.ndarray, "components incoming"]
    covariances: Float[np.ndarray, "components incoming incoming"]

    @classmethod
    def centred(cls, variances: Floats) -> Self:
        return cls(np.ones(1), np.zeros((1, len(variances))), np.diag(variances)[None])

    def blended(self, other: "Mixture", share: float) -> "Mixture":
        """Mix in another mixture, with the total weight `share`."""
        return Mixture(
            np.append((1 - share) * self.weights, share * other.weights),
            np.vstack([self.means, other.means]),
            np.vstack([self.covariances, other.covariances]),
        )

    def widened(self, factor: float) -> "Mixture":
        return Mixture(self.weights, self.means, factor * self.covariances)

    def mirrored(self) -> "Mixture":
        """Mix this equally with its image under x → -x."""
        return self.blended(Mixture(self.weights, -self.means, self.covariances), 0.5)

    def refitted(self, x: Singles, weights: Singles, seeds: Singles, most: int) -> "Mixture":
        """Take two steps of expectation-maximisation (EM), adding components between them.

        The new components start at `seeds`. To stay within `most` components, those that overlap
        most with others are dropped.
        """
        mixture, distinctness = self._maximised(x, weights)
        kept = np.argsort(-distinctness)[: max(most - len(seeds), 1)]
        shares = mixture.weights[kept] / mixture.weights[kept].sum()
        mixture = Mixture(shares, mixture.means[kept], mixture.covariances[kept])
        if len(seeds):
            narrow = self.pooled_covariance * 0.3 ** min(4 / x.shape[1], 1)
            born = np.full(len(seeds), 1 / len(seeds))
            new = Mixture(born, seeds.astype(float), np.tile(narrow, (len(seeds), 1, 1)))
            mixture = mixture.blended(new, share=_NEW_COMPONENTS_SHARE)
        return mixture._maximised(x, weights)[0]

    def _maximised(self, x: Singles, weights: Singles) -> tuple["Mixture", Floats]:
        """Take one EM step.

        Also returns each component's mean responsibility for its own particles.
        """
        size = x.shape[1]

        def work(rows: slice) -> Singles:
            terms = _terms(x[rows])
            shares, _ = self._shares(terms)
            shares /= shares.sum(0)
            weighted = shares * weights[rows]
            return np.column_stack([weighted @ terms.T, np.einsum("ki,ki->k", weighted, shares)])

        sums = np.sum(over_blocks(work, len(x), self._width), axis=0, dtype=float)
        sums = sums[sums[:, 0] >= min(2, sums[:, 0].max())] / weights.mean()
        sums, distinctness = sums[:, :-1], sums[:, -1] / sums[:, 0]
        counts, means = sums[:, 0], sums[:, 1 : 1 + size] / sums[:, :1]
        second, (left, right) = np.empty((len(sums), size, size)), np.triu_indices(size)
        second[:, left, right] = second[:, right, left] = sums[:, 1 + size :] / sums[:, :1]
        covariances = second - means[:, :, None] * means[:, None]
        # A few particles' worth of the pooled covariance keeps a component from collapsing.
        pooled = np.tensordot(counts / counts.sum(), covariances, 1)
        prior = ((size + 2) / (counts + size + 2))[:, None, None]
        floor = 1e-5 * np.einsum("kii->k", second)[:, None, None] * np.eye(size)
        covariances = (1 - prior) * covariances + prior * pooled / 2 + floor
        return Mixture(counts / counts.sum(), means, covariances), distinctness

    def log_prob(self, x: Singles) -> Singles:
        def work(rows: slice) -> Singles:
            shares, top = self._shares(_terms(x[rows]))
            return top + np.log(shares.sum(0))

        return np.concatenate(over_blocks(work, len(x), self._width))

    def sample(self, count: int, rng: np.random.Generator) -> Singles:
        x = rng.standard_normal((count, self.means.shape[1]), np.float32)
        ends = np.cumsum(rng.multinomial(count, self.weights))[:-1]
        for own, mean, factor in zip(np.split(x, ends), self.means, self._factors, strict=True):
            own[:] = own @ singles(factor.T) + singles(mean)
        return x[rng.permutation(count)]

    @property
    def pooled_covariance(self) -> Floats:
        """The harmonic mean of the covariances, which narrow components dominate."""
        return np.linalg.inv(np.tensordot(self.weights, np.linalg.inv(self.covariances), 1))

    def _shares(self, terms: Singles) -> tuple[Singles, Singles]:
        """Compute each component's density relative to the largest, and the log of the largest."""
        logits = self._coefficients @ terms
        top = logits.max(0)
        logits -= top
        np.maximum(logits, np.full_like(top, -60), out=logits)  # subnormal numbers are slow
        return np.exp(logits, out=logits), top

    @cached_property
    def _factors(self) -> Floats:
        return np.linalg.cholesky(self.covariances)

    @cached_property
    def _coefficients(self) -> Singles:
        """Each component's log density, as a linear function of `_terms`."""
        size, precisions = self.means.shape[1], np.linalg.inv(self.covariances)
        linear, (left, right) = (
            np.einsum("kij,kj->ki", precisions, self.means),
            np.triu_indices(size),
        )
        constant = np.log(self.weights) - np.log(np.einsum("kii->ki", self._factors)).sum(1)
        constant -= (size * math.log(2 * math.pi) + np.sum(linear * self.means, axis=1)) / 2
        quadratic = -precisions[:, left, right] * np.where(left == right, 0.5, 1)
        return singles(np.column_stack([constant, linear, quadratic]))

    @property
    def _width(self) -> int:
        return min(sum(self._coefficients.shape), 512)


def _terms(x: Singles) -> Singles:
    """List 1, the entries of x, and their products in pairs, (terms, particles)."""
    rows = singles(x.T)
    products = [row * rows[index:] for index, row in enumerate(rows)]
    return np.vstack([np.ones((1, len(x)), np.float32), rows, *products])
