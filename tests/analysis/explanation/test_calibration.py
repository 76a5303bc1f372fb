"""False alarms and power of `explain`, each network through the whole of it."""

import numpy as np
import pytest
from explained import TRIALS, correlated, fit, folded, two_sizes, two_sizes_nats

import maxent_ppl as mp

pytestmark = pytest.mark.slow


def test_networks_drawn_from_a_fit_show_no_extra_structure():
    sizes = [30, 50, 100, 200, 500, 3000] * 20
    layers = [fit().sample(size, seed, pinned=seed % 12 >= 6) for seed, size in enumerate(sizes)]
    found = [mp.explain(one, TRIALS, seed, progress=False) for seed, one in enumerate(layers)]
    rejected = np.array([one.p_value <= 0.05 for one in found])
    extra = np.array([one.extra_information for one in found])
    print(
        "Rejected by size:", rejected.reshape(-1, 6).sum(0), "extra:", extra.reshape(-1, 6).max(0)
    )
    assert 0.01 <= rejected.mean() <= 0.11
    assert extra[np.array(sizes) >= 500].max() < 0.02
    assert np.mean([one.extra_interval[0] > 0 for one in found]) <= 0.05


@pytest.mark.parametrize(
    ("plant", "nats"),
    [
        (lambda layer: correlated(layer, 0.4), -np.log(1 - 0.4**2) / 2),
        (folded, np.log(2)),
        (lambda layer: two_sizes(layer, np.random.default_rng(0)), two_sizes_nats()),
    ],
    ids=["correlation", "signs", "clusters"],
)
def test_at_least_half_of_a_planted_amount_is_recovered(plant, nats):
    explanation = mp.explain(plant(fit().sample(3000, seed=1)), TRIALS, progress=False)
    print(f"Recovered {explanation.extra_information:.3f} of {nats:.3f}")
    assert explanation.extra_information >= nats / 2
    assert explanation.extra_interval[0] <= nats
    assert explanation.p_value <= 0.01
