"""`explain` on published networks. `python tests/published.py FOLDER` runs all twelve."""

import pytest
from published import load

import maxent_ppl as mp

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "one_gaussian_suffices"),
    [("romo", True), ("dms", False), ("mante_lr", False), ("mante_fr", False), ("flesch", False)],
)
def test_surrogates_do_the_task(name, one_gaussian_suffices):
    network, trials = load(name)
    explanation = mp.explain(network, trials, progress=False)
    scores = explanation.scores
    assert explanation.ok, explanation.problems
    assert explanation.surrogate(seed=1).score(trials) >= network.score(trials) - 0.03
    assert (scores["Gaussian control"] >= scores["original"] - 0.03) == one_gaussian_suffices


def test_a_network_too_small_for_its_rank_is_not_ok():
    explanation = mp.explain(*load("brody"), progress=False)
    assert any("had to move" in problem for problem in explanation.problems)
