"""The argument `initial`, and what is said of an initialisation without it."""

import copy
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import ortho_group

import maxent_ppl as mp
from maxent_ppl.cli import main
from maxent_ppl.nulls.ensemble.change import WeightAndChangeStatistics
from maxent_ppl.nulls.ensemble.groups import FIXED, Overrides, find_groups
from maxent_ppl.nulls.ensemble.initialisations import also_given_by_initialisations
from maxent_ppl.nulls.ensemble.start import (
    initial_of_each,
    initial_weights,
    unrelated_start,
    with_start,
)
from maxent_ppl.nulls.ensemble.statistics import WeightStatistics
from maxent_ppl.support.errors import InputError

rng = np.random.default_rng(0)
UNTRAINED = mp.Layer(rng.uniform(-1, 1, (12, 2)), rng.uniform(-3, 3, (12, 1)), activation="tanh")
TRAINED = UNTRAINED.with_weights(
    {name: x + 0.4 * x.std() * rng.normal(size=x.shape) for name, x in UNTRAINED.weights.items()}
)
INPUTS = rng.normal(size=(24, 2))
TRIALS = mp.Trials(INPUTS, TRAINED.run(mp.Trials(INPUTS)) + 0.03 * rng.normal(size=(24, 1)))
BRIEF = {"held_out": 0, "progress": False, "information": False, "effort": 0.05}


@cache
def ensemble():
    return mp.sample_ensemble(TRAINED, TRIALS, initial=UNTRAINED, **BRIEF)


def groups_of(network, initial=None, **overrides):
    groups = find_groups(network.weights, network.roles(), Overrides(**overrides))
    return groups if initial is None else with_start(groups, initial_weights(network, initial))


def rnn(recurrent, rng, draw="normal"):
    size = {"normal": (0, 1), "uniform": (-1, 1)}[draw]
    inputs, outputs = (getattr(rng, draw)(*size, (len(recurrent), 2)) for _ in range(2))
    return mp.RNN(recurrent, inputs, outputs)


def overlaps(network):
    """Each column's product with its initial weights, and with itself."""
    own, initial = (np.hstack([x["incoming"], x["outgoing"]]) for x in (network, UNTRAINED.weights))
    return np.r_[np.sum(own * initial, 0), np.sum(own**2, 0)]


@pytest.mark.slow
def test_draws_and_networks_with_no_task_keep_the_overlap():
    held = overlaps(TRAINED.weights)
    for weights in (*ensemble().weights[::20], ensemble().examples()["no task"]):
        assert_allclose(overlaps(weights), held, 1e-4)
    assert_allclose(
        ensemble().groups["overlap"][:2],
        held[:2] / np.sqrt(held[3:5] * np.sum(UNTRAINED.weights["incoming"] ** 2, 0)),
    )
    assert np.std([weights["outgoing"] for weights in ensemble().weights], 0).min() > 0.1


@pytest.mark.slow
def test_the_untrained_network_is_shown_beside_the_ensemble():
    found, incoming = ensemble(), UNTRAINED.weights["incoming"]
    score = found.performance.loc["initial", "score"]
    assert score == pytest.approx(UNTRAINED.score(TRIALS), rel=1e-4)
    standard = incoming / np.sqrt(np.mean(incoming**2, 0))
    initial = found.statistics["initial"]
    assert initial["incoming: tails"] == pytest.approx(np.log(np.mean(standard**4) / 3))
    assert np.isnan(initial["incoming: tails of the change"])
    assert (
        found.test(lambda x: np.abs(x.weights["incoming"]).max()).initial == np.abs(incoming).max()
    )


@pytest.mark.slow
def test_files_pickles_and_the_posterior_keep_the_start(tmp_path):
    mp.save(ensemble(), tmp_path / "ensemble.nc")
    loaded = mp.load(tmp_path / "ensemble.nc")
    for other in (loaded, pickle.loads(pickle.dumps(ensemble()))):
        pd.testing.assert_frame_equal(other.groups, ensemble().groups)
        assert other.sentences == ensemble().sentences
    posterior = loaded.posterior(draws=10, warmup=20, progress=False)
    for network in posterior.networks:
        assert_allclose(overlaps(network.weights), overlaps(TRAINED.weights), 1e-4)


@pytest.mark.slow
def test_many_networks_and_the_command_take_a_start_each(tmp_path):
    halfway = UNTRAINED.with_weights(
        {name: (x + TRAINED.weights[name]) / 2 for name, x in UNTRAINED.weights.items()}
    )
    files = {"a": TRAINED, "b": TRAINED, "a0": UNTRAINED, "b0": halfway, "trials": TRIALS}
    for name, saved in files.items():
        mp.save(saved, tmp_path / f"{name}.nc")
    a, b, a0, b0, trials = (str(tmp_path / f"{name}.nc") for name in files)
    options = ["--held-out", "0", "--no-information", "--effort", "0.05", "--no-progress"]
    starts = "--initial", a0, "--initial", b0
    with pytest.raises(SystemExit, match="0"):
        main(["ensemble", a, b, "--trials", trials, *starts, *options, "--out", f"{tmp_path}/out"])
    # The two differ only in their start, so they must not be taken for one job.
    scores = [
        mp.load(file).performance.loc["initial", "score"]
        for file in (tmp_path / "out" / "jobs").glob("*.nc")
    ]
    assert sorted(scores) == pytest.approx([halfway.score(TRIALS), UNTRAINED.score(TRIALS)], 1e-4)


def test_the_rank_of_a_change_is_found_under_weight_decay():
    rng = np.random.default_rng(1)
    untrained = rnn(rng.normal(size=(40, 40)), rng)
    left, right = (np.linalg.qr(rng.normal(size=(40, 3)))[0] for _ in range(2))
    recurrent = 0.5 * untrained.recurrent + 3 * left @ right.T
    trained = untrained.with_weights(untrained.weights | {"recurrent": recurrent})
    groups = groups_of(trained, untrained)
    found = WeightAndChangeStatistics(groups, trained.roles())(trained.weights)
    assert found["recurrent: effective rank of the change"] == pytest.approx(3, abs=0.05)
    assert found["recurrent: effective rank"] > 15
    # The other arrays were never trained, so the draws keep them.
    assert groups.names == ("recurrent",)
    assert (groups.labels["input_weights"] == FIXED).all()
    assert "initial values" in groups.table().loc["input_weights, frozen", "grounds"]


def test_hidden_weights_stay_hidden_when_training_left_them_alone():
    mask, weights = np.eye(6, dtype=bool), np.random.default_rng(0).normal(size=(2, 6, 6))
    trained = {"J": np.where(mask, *weights)}
    groups = with_start(find_groups(trained, {}, Overrides(), {"J": mask}), {"J": weights[0]})
    assert_array_equal(groups.labels["J"] == FIXED, mask)
    assert_array_equal(groups.unused["J"], mask)


def test_a_checkpoint_may_hold_the_weights_anywhere():
    weights = UNTRAINED.weights
    wrapped = {f"module.{name}": x for name, x in weights.items()}
    checkpoint = {"epoch": 0, "optimizer": {0: {"step": 0}, "rates": [0.1]}, "model": wrapped}
    listed = {name: x.tolist() for name, x in weights.items()}
    for initial in (UNTRAINED, weights, checkpoint, listed):
        found = initial_weights(TRAINED, initial)
        assert all(np.array_equal(found[name], x) for name, x in weights.items())


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        (TRAINED, "deepcopy"),
        ({name: 0.5 * x for name, x in TRAINED.weights.items()}, "changed nothing"),
        ("before.pt", "Read it first"),
        ({"incoming": UNTRAINED.weights["incoming"]}, "lacks outgoing, and has incoming"),
        ({name: x[:5] for name, x in UNTRAINED.weights.items()}, r"initial .* has shape \(5, 2\)"),
        ({name: np.nan * x for name, x in UNTRAINED.weights.items()}, "initial .* NaN"),
        ({"first": UNTRAINED.weights, "last": TRAINED.weights}, "more than one set"),
        (True, "lacks incoming"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused(initial, message):
    with pytest.raises(InputError, match=message):
        groups_of(TRAINED, initial)


def test_a_start_that_is_unrelated_gets_a_note():
    rng = np.random.default_rng(2)
    first, second = (rnn(rng.normal(size=(20, 20)), rng) for _ in range(2))
    assert "chance could give" in unrelated_start(groups_of(first, second))
    assert unrelated_start(groups_of(TRAINED, UNTRAINED)) is None


def test_many_networks_have_one_start_or_one_each():
    weights, names = UNTRAINED.weights, ["a", "b"]
    assert initial_of_each(weights, names)["b"] is weights
    assert initial_of_each([TRAINED, weights], names)["b"] is weights
    assert initial_of_each({"b": weights, "a": None}, names)["b"] is weights
    for wrong in ({"a": weights}, [weights] * 3):
        with pytest.raises(InputError, match="one for each"):
            initial_of_each(wrong, names)


def test_pytorch_checkpoints_are_read_by_name():
    torch = pytest.importorskip("torch")
    model = torch.nn.Sequential(
        torch.nn.Linear(2, 4), torch.nn.BatchNorm1d(4), torch.nn.Linear(4, 1)
    )
    before = copy.deepcopy(model)
    before[0].requires_grad_(False)
    torch.nn.init.zeros_(model[0].weight)
    network = mp.as_network(model)
    for initial in (before, before.state_dict(), {"state_dict": before.state_dict(), "epoch": 0}):
        found = initial_weights(network, initial)
        assert found.keys() == network.weights.keys()
        assert_array_equal(found["0.weight"], before[0].weight.numpy())


def usual_networks():
    rng, size = np.random.default_rng(3), 48
    truncated = rng.normal(size=4 * size**2)
    truncated = truncated[np.abs(truncated) < 2][: size**2].reshape(size, size)
    return {
        "uniform": rnn(rng.uniform(-1, 1, (size, size)) / 4, rng, "uniform"),
        "orthogonal": rnn(ortho_group.rvs(size, random_state=rng), rng, "uniform"),
        "truncated normal": rnn(truncated / 7, rng),
        "identity": rnn(np.eye(size) + 1e-3 * rng.normal(size=(size, size)), rng),
    }


def departures_from_gaussian(network):
    """A table of verdicts against Gaussian weights, for which no chain is needed."""
    groups, rng = groups_of(network), np.random.default_rng(0)
    measure, labels = WeightStatistics(groups, network.roles()), groups.free(groups.labels)
    draws = groups.scales[labels] * rng.normal(size=(40, len(labels)))
    null = pd.DataFrame([measure(groups.filled(draw)) for draw in draws])
    table = pd.DataFrame({"observed": measure(network.weights)})
    table["z"] = (table["observed"] - null.mean()) / null.std()
    table["verdict"] = np.where(table["z"].abs() > 4, "beyond", "generic")
    return table, also_given_by_initialisations(table, groups, measure)


@pytest.mark.parametrize("name", list(usual_networks()))
def test_an_initialisation_accounts_for_all_its_own_departures(name):
    table, sources = departures_from_gaussian(usual_networks()[name])
    departures = table.index[table["verdict"] == "beyond"]
    assert len(departures)
    assert set(departures) == set(sources)
    assert all(name in sources[x] for x in departures if x.startswith("recurrent: "))


def test_no_initialisation_accounts_for_a_low_rank():
    network, rng = usual_networks()["uniform"], np.random.default_rng(0)
    recurrent = network.recurrent + np.outer(*rng.choice([-1, 1], (2, 48))) / 14
    table, sources = departures_from_gaussian(
        network.with_weights(network.weights | {"recurrent": recurrent})
    )
    assert table.loc["recurrent: top singular value", "verdict"] == "beyond"
    assert "uniform" in sources["recurrent: tails"]
    assert not any("singular" in name or "rank" in name for name in sources)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name == "identity" else pytest.mark.calibration)
        for name in usual_networks()
    ],
)
def test_an_untrained_network_is_never_told_that_training_added_something(name):
    weights, inputs = usual_networks()[name].weights, np.random.default_rng(0).normal(size=(16, 48))
    network = mp.Layer(weights["recurrent"], weights["output_weights"], activation="tanh")
    found = mp.sample_ensemble(
        network, mp.Trials(inputs, inputs[:, :2]), groups={"incoming": "array"}, **BRIEF
    )
    assert found.statistics["z"].abs().max() > 5
    assert "comes from training" not in str(found)
    assert "may come from training" not in str(found)
    if found.statistics["verdict"].isin(["beyond", "short"]).any():
        assert "no evidence of learning" in found.sentences[2]
        assert f"{name} " in found.sentences[2]
