"""How much extra structure `explain` finds. `make calibration` measures its error rates."""

import numpy as np
import pytest
from explained import TRIALS, correlated, fit, folded, two_sizes, two_sizes_nats

import maxent_ppl as mp

pytestmark = pytest.mark.slow


@pytest.mark.calibration
def test_networks_drawn_from_a_fit_show_no_extra_structure():
    sizes = [30, 100, 500, 3000] * 4
    layers = [fit().sample(size, seed, pinned=seed >= 8) for seed, size in enumerate(sizes)]
    found = [mp.explain(one, TRIALS, seed, progress=False) for seed, one in enumerate(layers)]
    extra = np.array([one.extra_information for one in found])
    assert extra[np.array(sizes) >= 500].max() < 0.02
    assert sum(one.extra_interval[0] > 0 for one in found) <= 1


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
