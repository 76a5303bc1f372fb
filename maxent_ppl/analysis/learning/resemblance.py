"""How far apart two networks of one architecture are, whatever the order of their neurons."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment

from maxent_ppl.support import seeds
from maxent_ppl.support.activations import ODD
from maxent_ppl.support.checks import Floats
from maxent_ppl.tasks.trials import Trials

from .cases import CaseNetwork


def distances(first: CaseNetwork, second: CaseNetwork, trials: Trials) -> dict[str, float]:
    """The distances between two networks' activities and between their weights.

    ``activity`` is the Procrustes angle in degrees. For the weights, neurons are first paired by
    their activity, and only the recurrent matrix counts if there is one. ``weights`` is the root
    mean square difference, and ``relative`` is its share of that between unrelated weights.
    """
    one, other = _activity(first, trials), _activity(second, trials)
    products = one.T @ other
    cosine = np.linalg.norm(products, "nuc") / np.linalg.norm(one) / np.linalg.norm(other)
    alike = products / (np.outer(*(np.linalg.norm(x, axis=0) for x in (one, other))) + 1e-30)
    flips = first.activation in ODD
    own, order = linear_sum_assignment(np.abs(alike) if flips else alike, maximize=True)
    signs = np.where(flips & (alike[own, order] < 0), -1, 1)
    if "recurrent" in first.weights:
        a, b = (network.weights["recurrent"] for network in (first, second))
        b = np.outer(signs, signs) * b[np.ix_(order, order)]
    else:
        a, b = (np.column_stack(list(net.weights.values())) for net in (first, second))
        b = signs[:, None] * b[order]
    apart = np.sqrt(np.mean((a - b) ** 2))
    return {
        "activity": float(np.degrees(np.arccos(np.minimum(cosine, 1)))),
        "weights": float(apart),
        "relative": float(apart / np.sqrt(np.mean(a**2 + b**2))),
    }


def mean_distances(
    networks: Sequence[CaseNetwork], trials: Trials
) -> dict[str, tuple[float, float]]:
    """Each distance's mean over all pairs, with a jackknife error, since pairs share networks."""
    count = len(networks)
    pairs = np.array(list(combinations(range(count), 2)))
    found = [distances(networks[i], networks[j], trials) for i, j in pairs]
    means = {}
    for name in found[0]:
        values = np.array([one[name] for one in found])
        without = [values[(pairs != left).all(1)].mean() for left in range(count)]
        means[name] = float(values.mean()), float(np.sqrt((count - 1) * np.var(without)))
    return means


def _activity(network: CaseNetwork, trials: Trials) -> Floats:
    found = network.activity(network.weights, trials.inputs.copy(), seeds.jax_key(0, "activity"))
    rates = np.asarray(found, float).reshape(-1, network.neurons)
    return rates - rates.mean(0)
