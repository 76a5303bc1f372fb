"""95% intervals for observed population statistics."""

import warnings

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from maxent_ppl.networks.populations import Grouping, PopulationMoments
from maxent_ppl.support import seeds

from .bootstrap import statistics_of
from .subjects import ComparedNetworks

_RESAMPLES = 200
_QUANTILES = (0.025, 0.975)

METHODS = {
    "network": "resampling neurons",
    "rnn": "resampling neurons",
    "ensemble": "Student's t over networks",
    "posterior": "quantiles of the posterior draws",
}


def interval(
    compared: ComparedNetworks,
    observed: Float[np.ndarray, "networks statistics populations"],
    grouping: Grouping,
    seed: int,
) -> Float[np.ndarray, "2 statistics populations"]:
    """Return the lower and the upper ends of each statistic's interval."""
    if compared.kind in ("network", "rnn"):
        network, rng = compared.networks[0], seeds.generator(seed, "resampling")
        w, I, D = network.output_weights, network.input_weights, network.gains
        resampled = (rng.integers(len(w), size=len(w)) for _ in range(_RESAMPLES))
        moments = (PopulationMoments.of_neurons(w[i], I[i], D[i], grouping) for i in resampled)
        missing = np.isnan(observed)
        observed = np.where(missing, np.nan, [statistics_of(m) for m in moments])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # tiny populations; the table says so
        if compared.kind != "ensemble":
            return np.nanquantile(observed, _QUANTILES, axis=0)
        count = np.isfinite(observed).sum(0)
        error = np.nanstd(observed, axis=0, ddof=1) / np.sqrt(count)
        ends = np.array(
            [np.nanmean(observed, 0) + stdtrit(count - 1, end) * error for end in _QUANTILES]
        )
    ends[:, 0] = ends[:, 0].clip(0)  # the fractions
    return ends.clip(-1, 1)
