import numpy as np
import pytest

import maxent_ppl as mp


def test_meets_the_couplings_at_an_unstable_origin():
    rnn = mp.maxent_rnn(1024, contexts=3, seed=1, coupling=0.3, feedback=1.2)
    wanted = np.column_stack([0.3 * np.eye(3), np.full(3, 1.2)])
    np.testing.assert_allclose(rnn.linearize().coupling, wanted, atol=1e-10)
    assert rnn.fixed_points(2)["stable"].tolist() == [True, False, True]
    assert rnn == mp.maxent_rnn(1024, contexts=3, seed=1, coupling=0.3, feedback=1.2)


def test_performs_a_task_that_mixes_stimuli():
    task = mp.DecisionTask(target=[[1, 1, 0], [0, 1, -1]])
    rnn = mp.maxent_rnn(2048, task=task)
    assert rnn.accuracy(task, trials=200) > 0.95
    assert rnn.accuracy(mp.DecisionTask(target=[[0, 1, -1], [1, 1, 0]]), trials=200) < 0.8


def test_impossible_requests_are_refused():
    with pytest.raises(mp.NoSolutionError):
        mp.maxent_rnn(output_variance=0.5)
    with pytest.raises(mp.InputError, match="neurons"):
        mp.maxent_rnn(2)


@pytest.mark.slow
@pytest.mark.parametrize("contexts", [2, 4])
def test_solves_the_task_without_training(contexts):
    accuracies = [mp.maxent_rnn(4096, contexts, seed).accuracy(seed=seed) for seed in range(10)]
    print(contexts, "contexts:", np.mean(accuracies))
    assert np.mean(accuracies) >= 0.95
