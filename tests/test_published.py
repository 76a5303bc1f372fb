"""Published networks are read, and do their tasks as an independent simulation found."""

import numpy as np
import published
import pytest
from suggested import suggested

import maxent_ppl as mp
from maxent_ppl.files.roles.troubleshoot import troubleshoot

every_network = pytest.mark.parametrize("name", published.PUBLISHED)


@every_network
def test_accuracy(name):
    """Noise flips at most the trials that are in doubt, in each of the two simulations."""
    network, trials = published.load(name)
    expected = published.PUBLISHED[name].accuracy
    noisy = getattr(network, "noise", 0) > 0
    error = 3 * np.sqrt(2 * max(1 - expected, 1 / len(trials)) / len(trials)) if noisy else 5e-4
    assert network.score(trials) == pytest.approx(expected, abs=error)


@pytest.mark.slow
@every_network
def test_its_own_layer_does_the_same(name):
    network, trials = published.load(name)
    assert troubleshoot(network, trials) is None
    again = network.with_neurons(network.as_layer())
    assert again.score(trials) == pytest.approx(network.score(trials), abs=0.01)


@pytest.mark.slow
@every_network
def test_trials_are_enough_to_find_options(name):
    file, trials = published.paths(name)
    network = mp.read_network(file, **suggested(file, trials=trials))
    assert network.rank == published.load(name)[0].rank
    assert network.score(mp.read_trials(trials)) > 0.95
