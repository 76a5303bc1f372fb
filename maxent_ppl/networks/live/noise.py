"""A noisy model without its noise, and the `RNN` that has the same noise."""

import numpy as np

from maxent_ppl.support.checks import Floats
from maxent_ppl.tasks.trials import Trials

from ..custom import CustomNetwork
from ..interface import AnyNetwork
from ..rnn import RNN

_COPIES = 4096  # of one trial; they fix the level of the noise to about 1%
_ROUNDS = 4
_FIRST_LEVEL = 0.01
_DEVIATIONS = 5  # standard errors, within which every output's mean and variance must agree


def has_neuron_noise(network: AnyNetwork, trials: Trials) -> bool:
    """Whether its computation adds noise to the neurons of one layer, and nowhere else."""
    recurrent = trials.inputs.ndim == 3
    return recurrent and isinstance(network, CustomNetwork) and network.reading(trials).noisy == {0}


def with_equal_noise(rnn: RNN, network: AnyNetwork, probes: Trials) -> RNN | None:
    """The RNN with the noise that spreads its outputs as the network's are spread, if any does."""
    repeated = probes[np.zeros(_COPIES, int)]
    own, level = network.run(repeated), _FIRST_LEVEL
    for _ in range(_ROUNDS):
        spread = rnn.replace(noise=level).run(repeated).var(0).sum()
        if not 0 < spread < np.inf:
            return None
        level *= np.sqrt(own.var(0).sum() / spread)
    noisy = rnn.replace(noise=float(f"{level:.3g}"))
    other = noisy.run(repeated, seed=1).reshape(own.shape)
    squares = [(outputs - outputs.mean(0)) ** 2 for outputs in (own, other)]
    return noisy if _same_means(own, other) and _same_means(*squares) else None


def _same_means(first: Floats, second: Floats) -> bool:
    error = np.sqrt((first.var(0) + second.var(0)) / _COPIES)
    rounding = 1e-4 * np.abs(first).mean()
    return bool((np.abs(first.mean(0) - second.mean(0)) <= _DEVIATIONS * error + rounding).all())
