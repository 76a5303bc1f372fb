"""A part of benchmarks/ensemble_calibration.py."""

import pytest
from scipy.stats import binom

from benchmarks.ensemble_calibration import PLANTED, study

CASE = "Deep ReLU classifier"


@pytest.mark.slow
def test_draws_and_untrained_networks_pass_and_planted_structure_does_not():
    table = study({(CASE, "drawn"): 40, (CASE, "untrained"): 8, (CASE, PLANTED): 5}).loc[CASE]
    assert list(table["networks"]) == [40, 8, 5]
    assert table.loc["drawn", "rejected"] <= binom.isf(1e-3, 40, 0.05)
    assert 0.25 < table.loc["drawn", "median_p"] < 0.8
    assert table.loc["untrained", "rejected"] <= binom.isf(1e-3, 8, 0.05)
    assert table.loc[PLANTED, "rejected"] >= 4
