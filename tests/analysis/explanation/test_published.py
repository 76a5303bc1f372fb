"""`explain` on published networks. `python -m benchmarks.published FOLDER` runs them all.

Rounding parts the particles on another processor, so no verdict near its threshold is asserted.
"""

from dataclasses import replace
from functools import cache

import pytest
from published import load

import maxent_ppl as mp

pytestmark = pytest.mark.slow


@cache
def explained(name):
    return mp.explain(*load(name), progress=False)


@pytest.mark.parametrize(
    ("name", "one_gaussian_suffices"),
    [
        ("romo", True),
        ("mante_lr", False),
        pytest.param("dms", False, marks=pytest.mark.calibration),
        pytest.param("flesch", False, marks=pytest.mark.calibration),
    ],
)
def test_surrogates_do_the_task(name, one_gaussian_suffices):
    network, trials = load(name)
    explanation = explained(name)
    assert explanation.ok, explanation.problems
    assert explanation.surrogate(seed=1).score(trials) >= network.score(trials) - 0.03
    assert explanation.gaussian_suffices == one_gaussian_suffices
    assert explanation.favours_fit or one_gaussian_suffices


@pytest.mark.parametrize("name", ["romo", "dms", "mante_lr"])
def test_trained_networks_of_low_rank_exceed_their_baselines(name):
    explanation = explained(name)
    assert explanation.exceeds_baseline
    assert explanation.information > 3 * explanation.baseline_information


@pytest.mark.parametrize("name", ["mante_lr", "dms"])
def test_wide_networks_from_the_fit_need_no_pinning_but_gaussian_ones_still_fail(name):
    scores = explained(name).summary()
    assert scores["wide surrogate"] > 0.9 > scores["wide Gaussian control"]


def test_pinned_surrogates_that_do_the_task_are_not_enough_for_ok():
    explanation = explained("mante_lr")
    wide = explanation.wide.copy()
    gaussian = wide.loc[wide["network"] == "Gaussian control", "accuracy"].to_numpy()
    wide.loc[wide["network"] == "surrogate", "accuracy"] = gaussian
    no_better = replace(
        explanation, wide=wide, performance=explanation.performance.assign(move=0.1)
    )
    assert no_better.scores["surrogate"] > 0.97
    (problem,) = no_better.problems
    assert "no evidence for the fit" in problem


@pytest.mark.calibration
def test_a_network_too_small_for_its_rank_is_not_ok():
    with pytest.warns(mp.MaxEntWarning, match="100 neurons are too few"):
        explanation = explained("brody")
    assert explanation.wider_move < explanation.move
    for share, cause in [(0.5, "is a cause"), (0.95, "is not the main cause")]:
        problems = replace(explanation, wider_move=share * explanation.move).problems
        assert any(f"having few neurons {cause}" in problem for problem in problems)
