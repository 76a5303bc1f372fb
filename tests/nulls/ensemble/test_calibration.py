"""A brief run of the studies of `make calibration`, which have the sample sizes."""

import pytest

from benchmarks import ensemble_agreement, ensemble_calibration, verdict_calibration
from benchmarks.ensemble_calibration import passes, study

CASE = "Deep ReLU classifier"


@pytest.mark.slow
def test_null_networks_get_a_p_value_and_planted_structure_is_found(monkeypatch):
    monkeypatch.setattr(ensemble_calibration, "PARENT_EFFORT", 0.1)
    table = study({(CASE, "drawn exactly"): 1, (CASE, "untrained"): 1, (CASE, "planted"): 2}).loc[
        CASE
    ]
    assert list(table["networks"]) == [1, 1, 2]
    assert table.loc["planted", "rejected"] == 2


def test_the_study_fails_on_too_many_false_alarms_or_too_little_power():
    assert passes("drawn exactly", 200, 10)
    assert not passes("drawn exactly", 200, 40)
    assert not passes("planted", 40, 25)


@pytest.mark.slow
def test_few_null_networks_depart_with_the_start_held():
    [row] = verdict_calibration.null_study([(CASE, "held")], runs=2).itertuples()
    assert (row.networks, row.runs_ok) == (200, 2)
    assert row.unresolved < 0.2
    assert row.flagged <= ensemble_calibration.FALSE_ALARMS[1]


@pytest.mark.slow
def test_a_planted_change_is_beyond_and_tails_from_the_start_are_not():
    rows = [("planted", "held"), ("light tails", "free"), ("light tails", "held")]
    table = verdict_calibration.whole_call_study(dict.fromkeys([*rows, ("untrained", "free")], 1))
    assert list(table["found"]) == [1, 1, 0, 0]


@pytest.mark.slow
def test_the_two_samplers_agree_on_a_classifier(tmp_path, monkeypatch):
    make, _ = ensemble_agreement.CASES["classifier"]
    monkeypatch.setitem(ensemble_agreement.CASES, "classifier", (make, 256))
    found = ensemble_agreement.compared("classifier", tmp_path)
    assert found["ok"]
    assert found["difference"] <= ensemble_agreement.MAX_DIFFERENCE
    assert found["covered"] >= ensemble_agreement.MIN_COVERED
