"""Published networks are read, and do their tasks as an independent simulation found."""

import shlex

import numpy as np
import published
import pytest
import typer
from suggested import message, suggested

import maxent_ppl as mp
from maxent_ppl.cli import main
from maxent_ppl.files.roles.troubleshoot import as_flags, troubleshoot

every_network = pytest.mark.parametrize("name", published.PUBLISHED)


@every_network
def test_accuracy(name):
    """Noise flips at most the trials that are in doubt, in each of the two simulations."""
    network, trials = published.load(name)
    expected = published.PUBLISHED[name].accuracy
    noisy = getattr(network, "noise", 0) > 0
    error = 3 * np.sqrt(2 * max(1 - expected, 1 / len(trials)) / len(trials)) if noisy else 5e-4
    assert network.score(trials) == pytest.approx(expected, abs=error)


@pytest.mark.slow
@every_network
def test_its_own_layer_does_the_same(name):
    network, trials = published.load(name)
    assert troubleshoot(network, trials) is None
    again = network.with_neurons(network.as_layer())
    assert again.score(trials) == pytest.approx(network.score(trials), abs=0.01)


@pytest.mark.slow
@every_network
def test_trials_are_enough_to_find_options(name):
    file, trials = published.paths(name)
    network = mp.read_network(file, **suggested(file, trials=trials))
    assert network.rank == published.load(name)[0].rank
    assert network.score(mp.read_trials(trials)) > 0.95


def assert_scores_as_published(name, network):
    row, (_, trials) = published.DIVERSE[name], published.load(name)
    outputs = network.run(trials)
    if row.error is not None:
        assert trials.relative_error(outputs) == pytest.approx(row.error, abs=5e-5)
    elif row.accuracy is not None:
        assert trials.score(outputs) == pytest.approx(row.accuracy, abs=5e-5)
    else:
        assert (np.sign(outputs) == trials.targets).all()


@pytest.mark.parametrize("name", published.DIVERSE)
def test_diverse_networks_score_as_published_and_are_saved_whole(name, tmp_path):
    network, _ = published.load(name)
    again = mp.load(mp.save(network, tmp_path / "network.nc"))
    assert again == network
    assert_scores_as_published(name, again)


@pytest.mark.slow
@pytest.mark.parametrize("name", published.DIVERSE)
def test_the_command_line_reads_the_same_network(name, monkeypatch):
    file, trials = published.paths(name)
    expected, read_network, read = published.load(name)[0], mp.read_network, []

    def stop_once_read(*arguments, **options):
        read.append(read_network(*arguments, **options))
        raise typer.Exit

    monkeypatch.setattr("maxent_ppl.files.roles.networks.read_network", stop_once_read)
    flags = shlex.split(as_flags(published.DIVERSE[name].options))
    with pytest.raises(SystemExit):
        main(["explain", str(file), "--trials", str(trials), *flags])
    assert read == [expected]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["psychrnn", "pycog", "zhou", "smc", "mnist_torch"])
def test_trials_find_the_labs_own_activation_and_weights(name):
    (file, trials), row = published.paths(name), published.DIVERSE[name]
    options = suggested(file, trials=trials)
    for option in row.options.keys() & {"activation", "form", "readout", "recurrent", "m"}:
        assert options[option] == row.options[option]
    network, trials = mp.read_network(file, **options), published.load(name)[1]
    assert network.score(trials) >= (row.accuracy or 1) - 5e-5
    assert row.error is None or trials.relative_error(network.run(trials)) < row.error


@pytest.mark.slow
def test_an_assumed_step_size_is_named_beside_the_labs():
    file, trials = published.paths("psychrnn")
    assumed, _, ties = message(file, trials=trials).partition("assumed")[2].partition("\n")
    assert "--step-size 0.2" in assumed
    assert "with --step-size 0.1, the loss" in ties
