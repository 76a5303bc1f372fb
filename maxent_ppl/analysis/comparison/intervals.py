"""95% intervals for observed population statistics."""

import warnings

import numpy as np
from scipy.special import stdtrit

from maxent_ppl.networks.populations import Grouping, PopulationMoments
from maxent_ppl.support import seeds
from maxent_ppl.support.checks import Floats

from .bootstrap import statistics_of
from .subjects import Subject

_RESAMPLES = 200
_ENDS = (0.025, 0.975)

METHODS = {
    "network": "resampling neurons",
    "rnn": "resampling neurons",
    "ensemble": "Student's t over networks",
    "posterior": "quantiles of the posterior draws",
}


def interval(subject: Subject, observed: Floats, grouping: Grouping, seed: int) -> Floats:
    """The lower and upper ends, given `observed` as (networks, statistics, populations)."""
    if subject.kind in ("network", "rnn"):
        network, rng = subject.networks[0], seeds.generator(seed, "resampling")
        w, I, D = network.output_weights, network.input_weights, network.gains
        resampled = (rng.integers(len(w), size=len(w)) for _ in range(_RESAMPLES))
        moments = (PopulationMoments.of_neurons(w[i], I[i], D[i], grouping) for i in resampled)
        missing = np.isnan(observed)
        observed = np.where(missing, np.nan, [statistics_of(m) for m in moments])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # tiny populations; the table says so
        if subject.kind != "ensemble":
            return np.nanquantile(observed, _ENDS, axis=0)
        count = np.isfinite(observed).sum(0)
        error = np.nanstd(observed, axis=0, ddof=1) / np.sqrt(count)
        ends = np.array(
            [np.nanmean(observed, 0) + stdtrit(count - 1, end) * error for end in _ENDS]
        )
    ends[:, 0] = ends[:, 0].clip(0)  # the fractions
    return ends.clip(-1, 1)
