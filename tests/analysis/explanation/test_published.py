"""`explain` on published networks. `python tests/published.py FOLDER` runs all twelve."""

from functools import cache

import numpy as np
import pytest
from published import load

import maxent_ppl as mp

pytestmark = pytest.mark.slow


@cache
def explained(name):
    return mp.explain(*load(name), progress=False)


@pytest.mark.parametrize(
    ("name", "one_gaussian_suffices"),
    [("romo", True), ("dms", False), ("mante_lr", False), ("mante_fr", False), ("flesch", False)],
)
def test_surrogates_do_the_task(name, one_gaussian_suffices):
    network, trials = load(name)
    explanation = explained(name)
    scores = explanation.scores
    assert explanation.ok, explanation.problems
    assert explanation.surrogate(seed=1).score(trials) >= network.score(trials) - 0.03
    assert (scores["Gaussian control"] >= scores["original"] - 0.03) == one_gaussian_suffices


@pytest.mark.parametrize("name", ["mante_lr", "dms"])
def test_wide_networks_from_the_fit_need_no_pinning_but_gaussian_ones_still_fail(name):
    core, maxent, trials = explained(name).core, explained(name).maxent, load(name)[1][:100]
    own, neurons = core.as_layer(), 2**15
    weights = np.hstack([own.incoming, own.outgoing])
    drawn = np.random.default_rng(0).multivariate_normal(
        weights.mean(0), np.cov(weights.T), neurons
    )
    gaussian = mp.Layer(*np.hsplit(drawn, [own.incoming.shape[1]]), own.activation)
    fitted, control = (
        core.with_neurons(layer).accuracy(trials) for layer in (maxent.sample(neurons), gaussian)
    )
    assert fitted > 0.9 > control


def test_a_network_too_small_for_its_rank_is_not_ok():
    explanation = explained("brody")
    assert any("had to move" in problem for problem in explanation.problems)
