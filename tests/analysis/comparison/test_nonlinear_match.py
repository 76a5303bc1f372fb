"""`compare` with a non-linear null. Its false alarms are counted in tests/analysis/replicates."""

import dataclasses

import numpy as np
import pytest
import xarray as xr

import maxent_ppl as mp
from maxent_ppl.analysis.comparison import bootstrap, features, subjects
from maxent_ppl.networks.populations import Grouping

TASK = mp.input_selection(2)
VARIANCES = {"output_variance": 4.0, "input_variance": 2.4, "context_variance": 2.6}
QUICK = {"match": "nonlinear", "replicates": 39, "surrogates": 0, "progress": False}


@pytest.fixture(scope="module")
def truth():
    return mp.solve_nonlinear(TASK, **VARIANCES, tolerance=3e-3, seed=99, progress=False)


@pytest.fixture(scope="module")
def network(truth):
    return truth.sample_network(1000, pinned=True)


@pytest.fixture(scope="module")
def comparison(network):
    return mp.compare(network, TASK, **QUICK | {"surrogates": 1})


def test_the_null_has_the_networks_variances_and_error(network, comparison):
    maxent = comparison.maxent
    assert maxent.outgoing_variance[0] == pytest.approx(network.output_variance)
    assert maxent.incoming_variance[-1] == pytest.approx(np.mean(network.context_weights**2))
    error = network.score(network.default_trials(TASK, count=20_000))
    assert maxent.tolerance == pytest.approx(error, rel=0.1)
    table = comparison.table.set_index(["statistic", "population"])
    np.testing.assert_allclose(table["predicted"]["corr_w_I1"], maxent.populations()["corr_w_I1"])
    assert comparison.surrogates_suffice


def test_it_saves_prints_and_reports(comparison, tmp_path):
    loaded = mp.load(mp.save(comparison, tmp_path / "comparison.nc"))
    assert loaded == comparison
    assert "the task requires" in repr(loaded)
    older = dataclasses.replace(loaded, settings={**loaded.settings, "neurons": 50})
    html = mp.report({"a": loaded, "b": older}, tmp_path / "r.html").read_text(encoding="utf-8")
    assert "allowance" in html
    assert "not like for like" in html


def test_features_give_the_usual_statistics(network):
    grouping = Grouping.checked((2, 2), by=1, inputs=1)
    means = features.population_features(network, grouping).mean(0)
    found = features.population_moments(means, grouping, network.neurons)
    np.testing.assert_allclose(
        bootstrap.statistics_of(found),
        bootstrap.statistics_of(network.population_moments(**vars(grouping))),
    )


def test_structure_that_leaves_the_function_alone_is_found(network):
    """ReLU neurons can trade the size of w for that of their incoming weights."""
    trade = np.random.default_rng(0).choice([0.7, 1 / 0.7], (network.neurons, 1))
    layer = network.as_layer()
    traded = network.with_neurons(mp.Layer(layer.incoming * trade, layer.outgoing / trade, "relu"))
    found = mp.compare(traded, TASK, **QUICK).deviations
    assert (found.loc[["tails of I", "tails of H"], "z"] > 0).all()  # a mixture of two scales


def test_a_posteriors_draws_keep_their_context_weights(network):
    weights = {"w": network.output_weights, "I": network.input_weights, "D": network.gains}
    axes = {"w": (), "I": ("input",), "D": ("context",), "H": ("context",)}
    draws = {
        name: (("chain", "draw", "neuron", *axes[name]), np.array([[value, value]]))
        for name, value in (weights | {"H": network.context_weights}).items()
    }
    fit = xr.DataTree.from_dict({"posterior": xr.Dataset(draws)})
    fit.attrs["settings"] = '{"source": "bayesian_posterior", "network": "relu"}'
    assert subjects.subject_of(fit).networks[1].as_layer() == network.as_layer()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda n: mp.compare(n.linearize(), TASK, **QUICK), "only gains"),
        (lambda n: mp.compare(n, **QUICK), "needs a task"),
        (lambda n: mp.compare(n, TASK, gains="fixed", **QUICK), "Leave gains out"),
        (lambda n: mp.compare(mp.maxent_rnn(64), **QUICK), "explain"),
    ],
)
@pytest.mark.filterwarnings("ignore::maxent_ppl.MaxEntWarning")
def test_bad_arguments(network, call, message):
    with pytest.raises(mp.InputError, match=message):
        call(network)


def test_a_network_that_fails_its_task_has_no_null(network):
    with pytest.warns(mp.MaxEntWarning), pytest.raises(mp.InputError, match="silence has 1"):
        mp.compare(network, mp.Task(-np.eye(2)), **QUICK)
