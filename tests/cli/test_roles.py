import inspect

import numpy as np
import pytest

import maxent_ppl as mp
from maxent_ppl.cli import main, roles


def test_every_option_of_the_readers_has_a_flag():
    def options(reader):
        return inspect.signature(reader).parameters.keys() - {"path"}

    assert roles.NETWORK.keys() == options(mp.read_network) - {"trials", "gains"}
    assert roles.TRIALS.keys() == options(mp.read_trials) - {"header_line"}


@pytest.mark.parametrize("command", ["explain", "ensemble"])
def test_the_readers_get_just_the_options_that_were_given(command, monkeypatch):
    def read_network(path, trials, **options):
        assert trials == {"mask": "valid", "time_first": False}
        assert options == {"layers": "fc1,fc2", "neuron_axis": 0, "biases": ""}
        raise SystemExit("read")

    monkeypatch.setattr("maxent_ppl.files.roles.trials.read_trials", lambda path, **given: given)
    monkeypatch.setattr("maxent_ppl.files.roles.networks.read_network", read_network)
    flags = "--trials t.npz --trial-mask valid --trials-first --layers fc1,fc2 --neuron-axis 0"
    with pytest.raises(SystemExit, match="read"):
        main([command, "net.npz", *flags.split(), "--biases", ""])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("", "is for explain"),
        ("--form rate", "maxent-ppl explain FILE --trials"),
        (
            "--recurrent wrec --input-weights wi --output-weights 4*wo --activation tanh",
            "explain net.npz --trials TRIALS --output-weights '4*wo' --input-weights wi",
        ),
        ("--input-weights wi --output-weights wo --activation sigmoid", "--context-weights."),
    ],
)
def test_compare_points_to_explain(options, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    weights = np.random.default_rng(0).normal(size=(20, 20))
    np.savez("net.npz", wrec=weights, wi=weights[:4], wo=weights[4])
    with pytest.raises(SystemExit) as exit:
        main(["compare", "net.npz", *options.split()])
    assert exit.value.code == 2
    assert expected in capsys.readouterr().err
