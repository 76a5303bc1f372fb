"""Every built-in statistic of one architecture on one task, as a function of the weights."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.leaves import with_leaves
from maxent_ppl.networks.objective import Code, batch_size, outputs_of
from maxent_ppl.support import seeds
from maxent_ppl.tasks.layouts import unpadded_steps
from maxent_ppl.tasks.trials import Trials

from .groups import Groups
from .statistics import WeightStatistics, activity_statistics, roles_of

_ACTIVITY_SAMPLES = 512


def spaced(items: NDArray[Any], count: int) -> NDArray[Any]:
    return items[np.unique(np.linspace(0, len(items) - 1, count).round().astype(int))]


class Measurer:
    """Call it with the arrays by name. The activity is that on a few of the trials."""

    def __init__(self, network: AnyNetwork, trials: Trials, groups: Groups, code: Code) -> None:
        assert trials.targets is not None
        recurrent = trials.inputs.ndim > 2
        sizes = trials.inputs.shape[-1], trials.targets.shape[-1]
        self.roles = roles_of(groups.weights, network.roles(), *sizes, recurrent)
        self._groups, self._like = groups, network.weights
        self._of_weights = WeightStatistics(groups, self.roles)

        activity = network.functions_for(trials)[1]
        identity = "activity", code.identity
        self._code = activity and replace(code, function=activity, identity=identity)
        trials = trials[spaced(np.arange(len(trials)), 32 if recurrent else 256)]
        within = np.ones(trials.inputs.shape[:-1], bool)
        if trials.lengths is not None:
            within = unpadded_steps(trials.lengths, trials.inputs.shape[1])
        self._samples = spaced(np.flatnonzero(within), _ACTIVITY_SAMPLES)
        shown = trials.inputs.cumsum(1) if recurrent else trials.inputs
        self._shown = shown.reshape(within.size, -1)[self._samples]
        self._inputs, self._size = trials.inputs, batch_size(network, trials)
        self._key = seeds.jax_key(0, "activity")

    def __call__(self, arrays: Mapping[str, Any]) -> dict[str, float]:
        return self._of_weights(arrays) | self._of_activity(arrays)

    def in_own_scales(self, arrays: Mapping[str, Any]) -> dict[str, float]:
        """For arrays whose groups have other scales than the network's."""
        of_weights = WeightStatistics(replace(self._groups, weights=arrays), self.roles)
        return of_weights(arrays) | self._of_activity(arrays)

    def _of_activity(self, arrays: Mapping[str, Any]) -> dict[str, float]:
        if not self._code:
            return {}
        weights = with_leaves(self._like, arrays)
        rates = outputs_of(self._code, weights, self._inputs, self._size, self._key)
        if rates.shape[:-1] != self._inputs.shape[:-1]:  # a layer that sees only the last step
            return {}
        return activity_statistics(rates.reshape(-1, rates.shape[-1])[self._samples], self._shown)
