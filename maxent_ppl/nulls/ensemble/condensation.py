"""Whether the draws leave the task to a few very large weights.

On a sphere, a weight of z deviations costs z² / 2 nats, while its effect through a product with
other weights grows as z² or faster. So a few large weights can be the cheapest way to do a task.
Their number then changes only by rare jumps, so the chains mix slowly.
"""

from collections.abc import Collection

import numpy as np
from jaxtyping import Float
from scipy.stats import norm

from .groups import Groups
from .spheres import Spheres

_CHANCE = 1e-3  # that a group of Gaussian weights has any that counts as large
_CONDENSED = 0.15  # the share of a group's sum of squares that its large weights hold
_UNLIKE = 2  # the factor by which that share exceeds the network's


def condensation_note(
    groups: Groups,
    spheres: Spheres,
    *,
    draws: Float[np.ndarray, "draws rows width"],
    network: Float[np.ndarray, "rows width"],
    held: Collection[str],
    converged: bool,
) -> str | None:
    """A note on the most condensed group, if the draws are condensed and the network is not."""
    labels, sizes = groups.free(groups.labels), groups.sizes
    threshold = norm.isf(_CHANCE / 2 / sizes)[labels]

    def counts_and_shares(position: np.ndarray) -> Float[np.ndarray, "2 groups"]:
        z = np.ravel(position)[spheres.slots]
        large = np.abs(z) > threshold
        return np.array([np.bincount(labels, large), np.bincount(labels, large * z**2) / sizes])

    counts, shares = np.median([counts_and_shares(draw) for draw in draws], axis=0)
    own_shares = counts_and_shares(network)[1]
    condensed = (shares >= _CONDENSED) & (shares >= _UNLIKE * own_shares)
    if not condensed.any():
        return None
    group = int(np.argmax(condensed * shares))
    array = next(name for name, at in groups.labels.items() if np.any(at == group))
    sentences = [
        f"The draws rely on a few very large weights. In a typical draw, {shares[group]:.0%} of "
        f"the sum of squares of one group of {array} lies in {counts[group]:.0f} of its "
        f"{sizes[group]:,} weights. In the network, {own_shares[group]:.0%} lies in such weights."
    ]
    if not converged:
        sentences.append(
            "A chain seldom changes the number of those weights, so the chains may need to be "
            "several times longer than usual before they agree."
        )
    if not any(name.endswith(": tails") for name in held):
        sentences.append(
            'For draws whose weights are spread like the network\'s, give match=["tails"].'
        )
    return " ".join(sentences)
