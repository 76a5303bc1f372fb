"""Whether neurons fall into groups by their selectivity: the effect size of ePAIRS.

The test is that of Hirokawa et al. (2019), "Frontal cortex neuron types categorically encode single
decision variables", as Dubreuil et al. (2022), "The role of population structure in computations
through neural dynamics", apply it to networks. It compares the angles between neighbouring neurons'
selectivities with those in a Gaussian cloud of the same shape.
"""

import math
from functools import lru_cache

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from maxent_ppl.support import seeds

CLUSTERING = "clustering of selectivity"

FEWEST_NEURONS = 16
_NEIGHBOURS = 3
_MOST_VARIABLES = 6
_NULL_POINTS = 500  # at least, in clouds of the network's size
_NEGLIGIBLE = 1e-4  # beside the largest; single precision explains less
_APART = 10.0  # the distance between clouds that share a tree; unit vectors are at most 2 apart


def task_variables(values: Float[np.ndarray, "samples columns"]) -> Float[np.ndarray, "samples k"]:
    """The leading principal components of the standardised columns, each of length 1."""
    values = values[:, np.ptp(values, axis=0) > 0]
    values = values - values.mean(0)
    components, sizes, _ = np.linalg.svd(values / values.std(0), full_matrices=False)
    return components[:, sizes > _NEGLIGIBLE * sizes.max(initial=0)][:, :_MOST_VARIABLES]


def clustering(selectivities: Float[np.ndarray, "neurons variables"]) -> float:
    """How much closer the neighbours are than in the Gaussian cloud, in its standard deviations.

    A neuron and its negative count as alike, since with an odd activation they are. Neurons without
    any selectivity are left out, and if too few remain, there are no clusters.
    """
    if not np.isfinite(selectivities).all():
        return math.nan
    lengths = np.linalg.norm(selectivities, axis=1)
    points = selectivities[lengths > _NEGLIGIBLE * lengths.max()]
    if len(points) < FEWEST_NEURONS // 2:
        return 0.0
    axes = np.linalg.svd(points, compute_uv=False)
    if axes[1] <= _NEGLIGIBLE * axes[0]:  # the Gaussian cloud is then a line too
        return 0.0
    null = _neighbour_angles(_normal_clouds(*selectivities.shape)[:, : len(points)] * axes)
    return float((null.mean() - _neighbour_angles(points[None]).mean()) / null.std())


@lru_cache(maxsize=8)
def _normal_clouds(neurons: int, variables: int) -> Float[np.ndarray, "clouds neurons variables"]:
    shape = math.ceil(_NULL_POINTS / neurons), neurons, variables
    return seeds.generator(0, "clustering").standard_normal(shape)


def _neighbour_angles(
    clouds: Float[np.ndarray, "clouds points variables"],
) -> Float[np.ndarray, " angles"]:
    """Each point's mean angle to the nearest lines through the other points of its cloud."""
    units = clouds / np.linalg.norm(clouds, axis=2, keepdims=True)
    offsets = _APART * np.arange(len(clouds))[:, None, None]
    points, opposites = (np.concatenate(sign * units + offsets) for sign in (1, -1))
    chords = KDTree(np.vstack([points, opposites])).query(points, _NEIGHBOURS + 1)[0][:, 1:]
    return np.mean(2 * np.arcsin(chords / 2), 1)
