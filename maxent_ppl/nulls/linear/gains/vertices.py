"""All 2^K binary patterns. Bit c of a pattern's index is the gain in context c."""

from functools import lru_cache

import numpy as np
from jaxtyping import Float, Int

from maxent_ppl.support.checks import Floats, read_only


def bits(
    index: Int[np.ndarray, " patterns"], contexts: int
) -> Float[np.ndarray, "patterns contexts"]:
    """Convert the indices of patterns to their gains."""
    return ((index[:, None] >> np.arange(contexts)) & 1).astype(float)


@lru_cache(maxsize=8)
def patterns(contexts: int) -> Float[np.ndarray, "patterns contexts"]:
    """List all 2^K patterns. The result is cached, so keep K to about a dozen."""
    return read_only(bits(np.arange(2**contexts), contexts))


def vertex_gaps(G: Float[np.ndarray, "inputs contexts"]) -> Float[np.ndarray, " patterns"]:
    """Compute 1 - Q at every pattern, by combining the drives of two halves of the contexts."""
    half = G.shape[1] // 2
    low, high = (patterns(part.shape[1]) @ part.T for part in (G[:, :half], G[:, half:]))
    gaps = high @ (-2 * low.T)
    gaps -= (low**2).sum(1)
    gaps += 1 - (high**2).sum(1)[:, None]
    return gaps.ravel()


def product_sums(weights: Floats, order: int) -> Floats:
    """Compute Σ weights · D_c D_d ... for every choice of `order` contexts, in K 2^K steps."""
    contexts = len(weights).bit_length() - 1
    sums = weights.copy()
    for bit in range(contexts):  # afterwards, sums[S] covers every pattern that is on in all of S
        halves = sums.reshape(-1, 2, 1 << bit)
        halves[:, 0] += halves[:, 1]
    subsets = np.zeros((), int)
    for _ in range(order):
        subsets = subsets[..., None] | (1 << np.arange(contexts))
    return sums[subsets]
