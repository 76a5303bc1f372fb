"""Pinning neurons to the function of a network's core."""

from functools import cached_property

import numpy as np

from maxent_ppl.networks.interface import PlainNetwork
from maxent_ppl.networks.layer import Layer
from maxent_ppl.nulls.nonlinear.pinning import Pinned, Pinner
from maxent_ppl.tasks.responses import Responses
from maxent_ppl.tasks.trials import Trials, worse_by

_ACCEPTED_SHORTFALL = 0.01  # of a surrogate's score on the fitted trials, against the core's
_MAX_STEPS = 40
_MAX_HALVINGS = 3  # of the tolerance


class Surrogates:
    """Pins layers: moves their weights until they have the core's variances and responses.

    Args:
        trials: The trials from which the `responses` came.
    """

    def __init__(self, core: PlainNetwork, responses: Responses, trials: Trials) -> None:
        self._core, self._trials = core, trials
        layer, self.neurons = core.as_layer(), core.neurons
        self._variances = np.append(layer.incoming_variance, layer.outgoing_variance)
        self._pinner = Pinner(responses, layer.incoming_variance, layer.outgoing_variance)
        power = np.sum(responses.targets[:, : core.rank] ** 2, axis=0)
        self._slack = np.ones(responses.targets.shape[1])
        if core.rank:
            self._slack[: core.rank] = (power.mean() / (power + 1e-300)).clip(1)

    def pin(self, layer: Layer, tolerance: float, fitted: float) -> Pinned:
        """Pin the layer to `tolerance`, or for weak directions of κ to at most `fitted`.

        The dynamics are disturbed by the absolute error in κ, so a direction with small values may
        have a larger relative error. It never exceeds the tolerance that the fit has reached.
        """
        tolerances = np.minimum(tolerance * self._slack, max(fitted, tolerance))
        return self._pinner.pin(layer, tolerances, _MAX_STEPS)

    def pin_until_it_performs(self, layer: Layer, tolerance: float, fitted: float) -> Pinned:
        """Pin the layer, and halve the tolerance a few times if it fails the fitted trials."""
        pinned, tried = self.pin(layer, tolerance, fitted), []
        for halvings in range(_MAX_HALVINGS + 1):
            if halvings:
                pinned = self.pin(pinned.layer, tolerance / 2**halvings, fitted)
            score = self._core.with_neurons(pinned.layer).score(self._trials)
            tried.append((worse_by(score, self._core_score, self._trials.measure), pinned))
            if tried[-1][0] <= _ACCEPTED_SHORTFALL + 1e-12 or not pinned.reached:
                break
        _, best = min(tried, key=lambda pair: pair[0])
        before, after = (np.hstack([one.incoming, one.outgoing]) for one in (layer, best.layer))
        return best._replace(move=float(np.sqrt(np.mean((after - before) ** 2 / self._variances))))

    @cached_property
    def _core_score(self) -> float:
        return self._core.score(self._trials)
