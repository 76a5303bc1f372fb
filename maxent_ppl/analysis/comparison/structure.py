"""Statistics of structure that the maximum-entropy constraints do not imply.

Under maximum entropy, a neuron's standardised weights are independent standard normals, whatever
its gains. Each statistic measures one kind of departure from that.
"""

import numpy as np
from jaxtyping import Float

from maxent_ppl.networks.network import Network
from maxent_ppl.nulls.linear.distribution import MaxEnt
from maxent_ppl.support.checks import Floats

MEANINGS = {
    "tails of w": "excess kurtosis; above 0 is heavy-tailed",
    "tails of I": "mean excess kurtosis of the inputs",
    "uneven tails of I": "rms excess kurtosis of the inputs",
    "tails of H": "mean excess kurtosis of the context weights",
    "skew": "rms skewness of the weights",
    "non-zero means": "rms mean of the weights, and its dependence on each gain",
    "gain-dependent spread": "rms dependence of the squared weights on each gain",
    "shared scale": "mean covariance of a neuron's squared weights",
    "clusters in w": "two clusters in what the incoming weights leave unexplained in w; 0 for none",
    "clusters in I and H": "rms departure of the same measure for the incoming weights",
    "hidden clusters": "rms dependence of the inputs' covariance on w², as in a mixture",
    "input correlations": "rms correlation between inputs",
    "largest input correlation": "largest absolute correlation between two inputs",
    "context correlations": "rms correlation between context weights",
    "correlations with H": "rms correlation of w and the inputs with the context weights",
    "gain correlations": "rms covariance between the gains of two contexts",
}


def standardised_weights(network: Network, maxent: MaxEnt) -> Float[np.ndarray, "neurons 1+inputs"]:
    """Standardise w given the gains D, and each input weight I_a given w and D."""
    output = np.sqrt(2 * maxent.alpha) * network.output_weights[:, None]
    noise = np.sqrt(2 * maxent.beta) * network.input_weights
    noise -= output * maxent.law.drive(network.gains)
    return np.column_stack([output * np.sqrt(maxent.law.gap(network.gains))[:, None], noise])


def structure_statistics(network: Network, maxent: MaxEnt) -> dict[str, float]:
    z = standardised_weights(network, maxent)
    neurons, weights = z.shape
    z /= np.sqrt((z * z).mean(0))
    squares, noise = z * z, z[:, 1:]
    excess = squares - 1
    kurtosis = (squares * squares).mean(0) - 3
    gains = network.gains - network.gains.mean(0)
    scaled_gains = gains / np.maximum(gains.std(0), 1e-12)
    cross_products = (excess.sum(1) ** 2).mean() - (excess * excess).sum() / neurons
    result = {
        "tails of w": kurtosis[0],
        "tails of I": kurtosis[1:].mean(),
        "uneven tails of I": _rms(kurtosis[1:]),
        "skew": _rms((squares * z).mean(0)),
        "non-zero means": _rms(np.vstack([z.mean(0), scaled_gains.T @ z / neurons])),
        "gain-dependent spread": _rms(scaled_gains.T @ excess / neurons),
        "shared scale": cross_products / (weights * (weights - 1)),
        "hidden clusters": _rms((noise.T * excess[:, 0]) @ noise / neurons),
    }
    if network.inputs > 1:
        correlations = _off_diagonal(noise.T @ noise / neurons)
        result["input correlations"] = _rms(correlations)
        if network.inputs > 2:
            result["largest input correlation"] = np.abs(correlations).max()
    if network.contexts > 2 and maxent.gain_kind != "fixed":  # two are covered by the fractions
        result["gain correlations"] = _rms(_off_diagonal(gains.T @ gains / neurons))
    return result


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _off_diagonal(matrix: Floats) -> Floats:
    return matrix[np.triu_indices(len(matrix), 1)]
