"""Detect a model's neuron noise, and find the `RNN` that has the same amount."""

import numpy as np

from maxent_ppl.support.checks import Floats
from maxent_ppl.tasks.trials import Trials

from ..custom import CustomNetwork
from ..interface import AnyNetwork
from ..rnn import RNN

_REPEATS = 4096  # of one trial, which determine the level of the noise to about 1%
_FITTING_ROUNDS = 4
_FIRST_LEVEL = 0.01
_MAX_STANDARD_ERRORS = 5  # by which any output's mean or variance may differ


def has_neuron_noise(network: AnyNetwork, trials: Trials) -> bool:
    """Whether its computation adds noise to the neurons of one layer, and nowhere else."""
    recurrent = trials.inputs.ndim == 3
    return recurrent and isinstance(network, CustomNetwork) and network.reading(trials).noisy == {0}


def with_equal_noise(rnn: RNN, network: AnyNetwork, probes: Trials) -> RNN | None:
    """Give the RNN the noise that matches the network's output variance; None if none does."""
    repeated = probes[np.zeros(_REPEATS, int)]
    own, level = network.run(repeated), _FIRST_LEVEL
    for _ in range(_FITTING_ROUNDS):
        spread = rnn.replace(noise=level).run(repeated).var(0).sum()
        if not 0 < spread < np.inf:
            return None
        level *= np.sqrt(own.var(0).sum() / spread)
    noisy = rnn.replace(noise=float(f"{level:.3g}"))
    other = noisy.run(repeated, seed=1).reshape(own.shape)
    squares = [(outputs - outputs.mean(0)) ** 2 for outputs in (own, other)]
    return noisy if _same_means(own, other) and _same_means(*squares) else None


def _same_means(first: Floats, second: Floats) -> bool:
    error = np.sqrt((first.var(0) + second.var(0)) / _REPEATS)
    rounding = 1e-4 * np.abs(first).mean()
    return bool(
        (np.abs(first.mean(0) - second.mean(0)) <= _MAX_STANDARD_ERRORS * error + rounding).all()
    )
