"""Each neuron's terms in the statistics of a non-linear comparison, which all use means."""

import numpy as np
from jaxtyping import Float

from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import MIN_NEURONS, Grouping, PopulationMoments
from maxent_ppl.support.checks import Floats

from ..replicates.shapes import shapes

_MAX_PAIRED = 10  # all pairs are examined among this many inputs, and this many contexts
_SIGNED = ("tails of w", "tails of I", "tails of H", "shared scale", "clusters in w")


def population_features(
    network: Network, grouping: Grouping
) -> Float[np.ndarray, "neurons features"]:
    """Return 1, the weights and their products, in the columns of each neuron's population."""
    I = network.input_weights
    shown = np.column_stack([network.output_weights, I[:, grouping.inputs]])
    own = np.column_stack(
        [np.ones(len(I)), np.sum(I**2, axis=1), shown, _products(shown, shown), I]
    )
    member = grouping.membership(network.gains)[:, None] == np.arange(len(grouping.patterns))
    return _products(member, own)


def population_moments(means: Floats, grouping: Grouping, neurons: int) -> PopulationMoments:
    """Compute the moments from the means of `population_features` over this many neurons."""
    size, rows = len(grouping.weight_names), means.reshape(len(grouping.patterns), -1)
    fraction = rows[:, 0]
    rows = rows / np.where(neurons * fraction > MIN_NEURONS - 0.5, fraction, np.nan)[:, None]
    _, squares, first, second, inputs = np.hsplit(rows, np.cumsum([1, 1, size, size**2]))
    covariance = (second - _products(first, first)).reshape(-1, size, size)
    total = squares[:, 0] - np.sum(inputs**2, axis=1)
    return PopulationMoments(grouping, inputs.shape[1], fraction, covariance, total)


def structure_features(z: Floats, surprises: Floats, gains: Floats) -> dict[str, Floats]:
    """Return each family of features, (neurons, features), by its name in `structure.MEANINGS`.

    Args:
        z: The weights w, I and H, divided by their standard deviations, (neurons, weights).
        surprises: As in `Versions`.
    """
    w, I, H = np.hsplit(z, [1, z.shape[1] - gains.shape[1]])
    excess, weights = z * z - 1, z.shape[1]
    kurtosis = np.hsplit(excess * excess - 4 * excess - 2, [1, 1 + I.shape[1]])  # z⁴ - 6 z² + 3
    cross_products = excess.sum(1) ** 2 - np.sum(excess * excess, axis=1)
    I, H, gains = I[:, :_MAX_PAIRED], H[:, :_MAX_PAIRED], gains[:, :_MAX_PAIRED]
    families = {
        "tails of w": kurtosis[0],
        "tails of I": kurtosis[1].mean(1, keepdims=True),
        "uneven tails of I": kurtosis[1],
        "tails of H": kurtosis[2].mean(1, keepdims=True),
        "clusters in w": shapes(surprises)[0],
        "clusters in I and H": shapes(z[:, 1:])[0],
        "skew": z * (excess - 2),
        "non-zero means": z,
        "gain-dependent spread": _products(2 * gains - 1, np.hstack([w, I]) ** 2 - 1),
        "shared scale": cross_products[:, None] / (weights * (weights - 1)),
        "hidden clusters": _products(I, I) * excess[:, :1],
        "input correlations": _pairs(I),
        "context correlations": _pairs(H),
        "correlations with H": _products(np.hstack([w, I]), H),
    }
    return {name: family for name, family in families.items() if family.size}


def summary(name: str, means: Floats, expected: Floats) -> Floats:
    """Reduce each row of a family's means to one number: its only entry, or its rms departure."""
    return means[:, 0] if name in _SIGNED else np.sqrt(np.mean((means - expected) ** 2, axis=1))


def _products(first: np.ndarray, second: Floats) -> Floats:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


def _pairs(values: Floats) -> Floats:
    first, second = np.triu_indices(values.shape[1], 1)
    return values[:, first] * values[:, second]
