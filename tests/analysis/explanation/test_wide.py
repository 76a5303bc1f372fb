import numpy as np
import pytest

import maxent_ppl as mp
from maxent_ppl.analysis.explanation import wide

RNG = np.random.default_rng(0)
M, N, W, OUT = RNG.normal(size=(4, 300, 2))
STEPS = mp.Trials(
    *RNG.normal(size=(2, 37, 9, 2)), lengths=RNG.integers(3, 10, 37), time_first=False
)


@pytest.mark.parametrize(
    ("network", "trials"),
    [
        (mp.RNN(m=M, n=N + M, input_weights=W, output_weights=OUT + W, biases=W[:, 0]), STEPS),
        (
            mp.RNN(m=M, n=N, input_weights=W, output_weights=W, activation="relu", form="rate"),
            STEPS,
        ),
        (mp.Layer(W, OUT + W, activation="tanh"), mp.Trials(*RNG.normal(size=(2, 37, 2)))),
    ],
)
def test_the_compiled_score_is_the_network_s_own(network, trials, monkeypatch):
    monkeypatch.setattr(wide, "_WORTH_COMPILING", 0)
    assert wide._score(network, trials, 0) == pytest.approx(network.score(trials), rel=1e-5)
