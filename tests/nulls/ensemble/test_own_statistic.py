import pickle
from functools import cache

import numpy as np
import pytest
from ensembles import BRIEF, TINY_TRIALS, brief_once

import maxent_ppl as mp


@cache
def of_a_draw():
    return mp.sample_ensemble(brief_once().networks[0], TINY_TRIALS, **BRIEF, information=False)


def loss(layer):
    return TINY_TRIALS.loss(layer.run(TINY_TRIALS))


def tails(layer):
    weights = layer.outgoing
    return np.log(np.mean(weights**4) / np.mean(weights**2) ** 2 / 3)


def distance(layer):
    return np.abs(layer.incoming - of_a_draw().network.incoming).sum()


def test_a_built_in_statistic_written_by_hand_gets_the_tables_numbers():
    ensemble = of_a_draw()
    test, row = ensemble.test(tails), ensemble.statistics.loc["outgoing: tails"]
    for column in ("observed", "mean", "error", "z", "no_task", "no_task_error", "shuffled"):
        assert test.statistics.loc["tails", column] == pytest.approx(row[column], rel=1e-4)
    assert (test.no_task.shape, test.shuffled.shape, test.initial) == ((40,), (20,), None)


def test_a_number_unpacks_prints_pickles_and_plots():
    observed, null, p_value = test = of_a_draw().test(loss)
    assert (type(observed), type(p_value), null.shape) == (
        float,
        float,
        (len(of_a_draw().networks),),
    )
    assert test.verdict == "forced"
    assert np.mean(test.no_task) > 2 * np.mean(null)
    assert str(test).startswith("loss: forced (no task")
    assert str(pickle.loads(pickle.dumps(test))) == str(test)
    assert test.plot()[0].get_xlabel() == "loss: forced"


def test_a_dict_of_numbers_and_arrays_keeps_its_form():
    def several(layer):
        overlaps = layer.incoming.T @ layer.incoming
        spectrum = np.linalg.svd(layer.incoming @ layer.incoming.T, compute_uv=False)
        return {"spectrum": spectrum, "loss": loss(layer), "overlaps": overlaps, 2: distance(layer)}

    ensemble = of_a_draw()
    test, own = ensemble.test(several), several(ensemble.network)
    for key, value in own.items():
        np.testing.assert_allclose(test.observed[key], value, atol=1e-6)
        np.testing.assert_allclose(test.null[key][7], several(ensemble.networks[7])[key])
        assert test.no_task[key].shape[1:] == np.shape(test.verdict[key]) == np.shape(value)
    assert list(test.verdict) == list(own)
    assert (test.verdict["loss"], test.verdict[2]) == ("forced", "beyond")
    assert test.statistics.loc["overlaps[0, 1]", "observed"] == test.observed["overlaps"][0, 1]
    # The scales are held, and the matrix has rank 2: these entries differ only by rounding.
    assert {*np.diag(test.verdict["overlaps"]), *test.verdict["spectrum"][2:]} == {"generic"}
    assert (test.p_value["spectrum"][2:] == 1).all()
    assert len(test.plot()) == 3
    assert " to spectrum[7]" in str(test)


def test_a_statistic_that_fails_for_a_control_still_gets_its_p_value():
    ensemble = of_a_draw()
    bound = ensemble.test(loss).null.max() * 3

    def only_if_it_does_the_task(layer):
        if loss(layer) > bound:
            raise IndexError("no fixed point")
        return tails(layer)

    test = ensemble.test(only_if_it_does_the_task)
    assert test.p_value == ensemble.test(tails).p_value
    assert f"{np.isnan(test.no_task).sum()} of the 40 networks with no task" in str(test)
    assert "IndexError('no fixed point')" in str(test)


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        (lambda layer: layer.outgoing[layer.outgoing > 0], "same keys and shapes"),
        (lambda layer: {}, "no values"),
        (lambda layer: {"a": [1, np.inf]}, r"a\[1\] is inf"),
        (lambda layer: {"a": 1j}, "'a' must be a rectangular array of real"),
    ],
)
def test_values_that_cannot_be_tested(statistic, message):
    with pytest.raises(mp.InputError, match=message):
        of_a_draw().test(statistic)
