"""The test's size and power are measured by `make calibration`."""

import pytest
from calibration.linear import PLANTS, compared, planted

import maxent_ppl as mp


@pytest.mark.parametrize("plant", PLANTS)
def test_planted_structure_is_named(plant):
    network = planted(mp.solve(mp.input_selection(2), 2.0), plant, 0)
    assert set(compared(network).deviations.index) & set(PLANTS[plant])
