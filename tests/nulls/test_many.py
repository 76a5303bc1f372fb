from functools import partial

import numpy as np
import pytest

import maxent_ppl as mp
from maxent_ppl.nulls import many
from maxent_ppl.nulls.ensemble import solve
from maxent_ppl.support import errors, limits

X = np.random.default_rng(0).normal(size=(20, 2))
TRIALS = mp.Trials(X, X[:, :1])
LAYERS = [mp.Layer(X[:6], X[:6, :1]), mp.Layer(X[6:12], X[:6, :1])]


def run(work, networks, out, trials=TRIALS):
    def ask(network, trials):
        return many.Question(network, network.default_trials(trials), partial(work, network))

    return many.run_many(ask, networks, trials, kind="test", revision="0", out=out, progress=False)


def never(network):
    pytest.fail("It ran again.")


def test_a_result_follows_its_network_to_another_place(tmp_path):
    run(lambda network: network, LAYERS, tmp_path)
    assert [one.result for one in run(never, LAYERS[::-1], tmp_path).values()] == LAYERS[::-1]


def lacks_memory(network):
    limits.require_memory(1e18, "This", "Use less.")


def fails_to_allocate(network):
    try:
        raise RuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 8000000000 bytes.")
    except RuntimeError as error:
        raise mp.InputError("The network fails.") from error


@pytest.mark.parametrize("work", [lacks_memory, fails_to_allocate])
def test_a_lack_of_memory_is_not_kept(work, tmp_path):
    assert "memory" in run(work, LAYERS[:1], tmp_path)[0].message
    assert run(lambda network: network, LAYERS[:1], tmp_path)[0].result == LAYERS[0]


def test_a_refusal_of_the_question_is_kept(tmp_path):
    run(lambda network: network.run(mp.Trials(np.ones((3, 5)))), LAYERS[:1], tmp_path)
    assert "inputs have shape" in run(never, LAYERS[:1], tmp_path)[0].message


def test_a_bad_entry_stops_no_other(tmp_path):
    networks, trials = [LAYERS[0], "text", LAYERS[1]], [None, TRIALS, TRIALS]
    outcomes = run(lambda network: network, networks, tmp_path, trials)
    assert [one.result for one in outcomes.values()] == [None, None, LAYERS[1]]
    table = mp.explain(LAYERS, [None, TRIALS], progress=False)
    assert table["problems"].str.contains("must be a Trials").tolist() == [True, False]


def test_a_warning_reaches_the_user_with_the_name_of_its_network():
    with pytest.warns(mp.MaxEntWarning, match="'only': Look"):
        run(lambda network: errors.warn("Look.") or network, {"only": LAYERS[0]}, None)


def test_minutes_do_not_decide_an_ensemble_and_the_seed_does(tmp_path, monkeypatch):
    calls = []

    def refuse(*arguments, **options):
        calls.append(arguments)
        raise mp.InputError("Refused.")

    monkeypatch.setattr(solve, "sample_one", refuse)
    for options, expected in (({}, 1), ({"minutes": 5}, 1), ({"seed": 1}, 2)):
        mp.sample_ensemble(LAYERS[:1], TRIALS, progress=False, out=tmp_path, **options)
        assert len(calls) == expected
