"""A test of named statistics of the weights, given the network's function and variances."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from maxent_ppl.networks.interface import PlainNetwork
from maxent_ppl.support import seeds
from maxent_ppl.tasks.responses import Responses
from maxent_ppl.tasks.trials import Trials

from ..replicates.ranking import Replicates
from ..replicates.versions import Versions
from .probes import responses_of
from .reference import Neurons
from .statistics import labels, neuron_statistics

REPLICATES, _MIN_REPLICATES = 999, 199
_GAUSSIAN_NEURONS = 4096


class Deviations(NamedTuple):
    """One row for each statistic, and the chance of a departure as large as the largest.

    Attributes:
        reason: Why `p_value` is NaN, if it is.
        note: What limits the test's power, if anything does.
    """

    table: pd.DataFrame
    p_value: float
    reason: str
    note: str


def deviations_of(core: PlainNetwork, fitted: Responses, trials: Trials, seed: int) -> Deviations:
    """Test the core's statistics against replicates: other neurons that compute the same function.

    The replicates keep the responses to the `fitted` probes and to probes from all `trials`, so
    that what the held-out trials demand of the neurons does not count as extra structure.
    """
    probes = np.unique(np.vstack([fitted.probes, responses_of(core, trials, seed).probes]), axis=0)
    names = [name for part in core.weight_names() for name in part]
    rng = seeds.generator(seed, "replicates")
    versions = Versions.of(
        core.as_layer(), probes, REPLICATES, rng, fewest=_MIN_REPLICATES, tied=core.rank
    )
    means = versions.means(partial(neuron_statistics, names=names))
    test = Replicates(*means, versions.distrust(fine_detail=True), versions.note).test()
    # The function leaves some statistics no freedom to vary, and those cannot deviate.
    settled = np.isnan(test.adjusted) & (not test.reason)
    table = labels(names, fitted.targets.shape[1]).assign(
        observed=means.ranked[0],
        predicted=test.centre,
        z=(means.ranked[0] - test.centre) / np.where(settled, np.inf, test.spread + 1e-300),
        p_adjusted=np.where(settled, 1, test.adjusted),
    )
    table = table.sort_values("z", key=abs, ascending=False)
    return Deviations(table, test.p_value, test.reason, "".join(test.notes))


def forced_by(drawn: Neurons, names: Sequence[str]) -> pd.Series:
    """Each statistic's mean under the fit, as a z-score among independent Gaussian weights."""
    outgoing = drawn.residuals.shape[1]
    weights = np.random.default_rng(0).standard_normal((_GAUSSIAN_NEURONS, len(names)), np.float32)
    gaussian = neuron_statistics(weights, weights[:, -outgoing:], names)
    forced = (drawn.statistics.mean(0, dtype=float) - gaussian.mean(0)) / gaussian.std(0)
    return pd.Series(forced, labels(names, outgoing).index)
