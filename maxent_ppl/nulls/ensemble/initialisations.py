"""Without the initial weights: which departures could be left from a usual initialisation?

The ensemble's weights are Gaussian wherever the task leaves them free, and frameworks' initial
weights are not. Uniform ones have lighter tails, and orthogonal ones have equal singular values.
Training keeps much of either, which would look like structure that it had added.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from scipy.stats import truncnorm

from maxent_ppl.support import seeds
from maxent_ppl.support.threads import on_cores

from .groups import Groups
from .verdict import DEPARTURES

Arrays = Mapping[str, np.ndarray]
# From the trained array, values of its shape. Their scale does not matter.
Initialiser = Callable[[np.ndarray, np.random.Generator], np.ndarray]

_DRAWS = 10  # of each initialisation
_ERRORS = 3.0  # standard errors, by which it must differ from Gaussian weights
_REACH = 3.0  # standard deviations, by which the network may lie past it
_TRUNCATION = 2.0  # standard deviations, as in Keras and Flax
_DIAGONAL_SHARE = 0.25  # of a matrix's squared length, from which it may have begun as the identity
_OFF_DIAGONAL = 1e-4  # without it, some statistics of the identity have no value
_CONSTANT_SHARE = 0.75  # likewise, of a vector's, in its mean


def _gaussian(array: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal(array.shape)


def _uniform(array: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.uniform(-1, 1, array.shape)


def _truncated_normal(array: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.asarray(truncnorm.rvs(-_TRUNCATION, _TRUNCATION, size=array.shape, random_state=rng))


def _orthogonal(array: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    values = _gaussian(array, rng)
    if array.ndim != 2:
        return values
    left, _, right = np.linalg.svd(values, full_matrices=False)
    return left @ right


def _identity(array: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Any array could be set against the identity, so only those that still resemble it are."""
    if array.ndim == 2 and min(array.shape) > 1:
        diagonal = np.trace(array) * abs(np.trace(array)) / min(array.shape)
        if diagonal > _DIAGONAL_SHARE * np.sum(array**2):
            return np.eye(*array.shape) + _OFF_DIAGONAL * _gaussian(array, rng)
    return _gaussian(array, rng)


def _constant(array: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Likewise, only for vectors whose entries are still much alike, such as gains or biases."""
    alike = array.ndim == 1 and array.mean() ** 2 > _CONSTANT_SHARE * np.mean(array**2)
    return np.ones(array.shape) if alike else _gaussian(array, rng)


INITIALISERS: dict[str, Initialiser] = {
    "uniform": _uniform,
    "truncated normal": _truncated_normal,
    "orthogonal": _orthogonal,
    "identity": _identity,
    "constant": _constant,
}


def initialised(groups: Groups, initialiser: Initialiser, rng: np.random.Generator) -> Arrays:
    """An untrained network with the scales, zeros and signs of the trained one.

    Weights that have bounds keep their trained values.
    """
    labels, signs, own = map(groups.free, (groups.labels, groups.signs, groups.weights))
    values = groups.free({name: initialiser(x, rng) for name, x in groups.weights.items()})
    values = np.where(signs, signs * np.abs(values), values)
    sizes = groups.root_mean_squares(values)
    values *= (groups.root_mean_squares(own) / np.where(sizes > 0, sizes, 1))[labels]
    return groups.filled(np.where(np.isfinite(groups.limits).any(0), own, values))


def also_given_by_initialisations(
    table: pd.DataFrame, groups: Groups, measure: Callable[[Arrays], Mapping[str, float]]
) -> dict[str, list[str]]:
    """For each departure that one could account for, the usual initialisations that would.

    One does if it moves the statistic away from that of Gaussian weights, in the direction in which
    the network departs from the ensemble, and the network does not lie past it.

    Args:
        table: The statistics with their verdicts, as in `Ensemble.statistics`.
        measure: Gives statistics by name, from the arrays by name.
    """
    departures = table[table["verdict"].isin(DEPARTURES)]
    if groups.initial is not None or departures.empty:
        return {}

    def networks(initialiser: Initialiser) -> list[Arrays]:
        # All share their random numbers, so one that leaves every array Gaussian equals that.
        rngs = (seeds.generator(0, "initialisations", draw) for draw in range(_DRAWS))
        return [initialised(groups, initialiser, rng) for rng in rngs]

    def toward_the_network(some: list[Arrays]) -> pd.DataFrame:
        values = pd.DataFrame(on_cores(measure, some), dtype=float).reindex(
            columns=departures.index
        )
        return values.where(np.isfinite(values)) * np.sign(departures["z"])

    baseline = networks(_gaussian)
    gaussian, own = toward_the_network(baseline), departures["observed"] * np.sign(departures["z"])
    found: dict[str, list[str]] = {}
    for name, initialiser in INITIALISERS.items():
        some = networks(initialiser)
        if all(np.array_equal(array, baseline[0][key]) for key, array in some[0].items()):
            continue
        values = toward_the_network(some)
        errors = np.sqrt((values.var() + gaussian.var()) / _DRAWS)
        moves = values.mean() - gaussian.mean() > _ERRORS * errors
        spread = np.maximum(values.std(), gaussian.std())
        for statistic in departures.index[moves & (own <= values.mean() + _REACH * spread)]:
            found.setdefault(statistic, []).append(name)
    return found
