import inspect

import numpy as np
import pytest

import maxent_ppl as mp
from maxent_ppl.cli import main, roles


def test_every_option_of_read_network_has_a_flag():
    names = set(inspect.signature(mp.read_network).parameters) - {"path", "trials"}
    given = dict.fromkeys(names, 1)
    assert roles.reading(given | {"seed": 0, "m": None}).keys() == names - {"m"}
    assert all(hasattr(roles, name.title().replace("_", "")) for name in names - {"gains"})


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
