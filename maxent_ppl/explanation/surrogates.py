"""Pinning neurons to the function of a network's core."""

import numpy as np

from ..interface import AnyNetwork
from ..layer import Layer
from ..nonlinear.pinning import Pinned, Pinner
from ..responses import Responses

_MOST_STEPS = 40


class Surrogates:
    """Gives layers the core's variances, and its `responses` to within a tolerance."""

    def __init__(self, core: AnyNetwork, responses: Responses) -> None:
        layer, self.neurons = core.as_layer(), core.neurons
        self._pinner = Pinner(responses, layer.incoming_variance, layer.outgoing_variance)
        power = np.sum(responses.targets[:, : core.rank] ** 2, axis=0)
        self._slack = np.ones(responses.targets.shape[1])
        if core.rank:
            self._slack[: core.rank] = (power.mean() / (power + 1e-300)).clip(1)

    def pin(self, layer: Layer, tolerance: float, fitted: float) -> Pinned:
        """Below the `fitted` tolerance, weak directions of κ are asked for no more than strong ones.

        It is the absolute error in κ that disturbs the dynamics.
        """
        tolerances = np.minimum(tolerance * self._slack, max(fitted, tolerance))
        return self._pinner.pin(layer, tolerances, _MOST_STEPS)
