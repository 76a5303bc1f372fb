import numpy as np
import pytest
from numpy.testing import assert_array_equal

import maxent_ppl as mp

U = np.random.default_rng(0).normal(size=(12, 5, 2))
LABELS = (U[..., 0] > 0).astype(int)


class OverwritingDataset:
    """As NeuroGym's: time first, and each batch a view of one array."""

    batch_first = False

    def __init__(self):
        self.start, self.inputs, self.labels = 0, np.zeros((5, 4, 2)), np.zeros((5, 4), int)

    def __call__(self):
        rows, self.start = slice(self.start, self.start + 4), self.start + 4
        self.inputs[:], self.labels[:] = U[rows].swapaxes(0, 1), LABELS[rows].T
        return self.inputs, self.labels


class GlobalTask:
    """As PsychRNN's: it uses the global generator, and adds a mask and parameters."""

    def get_trial_batch(self):
        u = np.random.normal(size=(4, 5, 2))  # noqa: NPY002
        return u, 2 * u, u > 0, np.array([{"coherence": 1}] * 4)


def test_batches_are_copied_and_turned():
    trials = mp.Trials.draw(OverwritingDataset(), 10)
    assert_array_equal(trials.inputs, U[:10])
    assert_array_equal(trials.labels, LABELS[:10])


def test_a_seed_repeats_the_trials_and_leaves_the_global_generator_alone():
    before = np.random.get_state()[1:3]  # noqa: NPY002
    trials, again, other = (mp.Trials.draw(GlobalTask(), 6, seed=seed) for seed in (0, 0, 1))
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002
    assert trials == again
    assert not np.isin(trials.inputs, other.inputs).any()
    assert_array_equal(trials.targets, np.where(trials.inputs > 0, 2 * trials.inputs, np.nan))


def test_batches_may_differ_in_their_steps():
    trials = mp.Trials.draw([(U[:2], U[:2]), {"inputs": U[2:5, :3], "targets": U[2:5, :3]}])
    assert trials.lengths.tolist() == [5, 5, 3, 3, 3]
    assert trials.loss(U[:5]) == 0
    assert_array_equal(mp.Trials.draw([trials[:3], trials[3:]]).targets, trials.targets)


def test_integers_are_labels_unless_they_are_signs():
    assert mp.Trials.draw([(U, LABELS[:, 0])]).labels is not None
    assert mp.Trials.draw([(U, 2 * LABELS[:, 0] - 1)]).labels is None
    assert mp.Trials.draw([(U, LABELS[:, 0])], labels=False).labels is None


def test_a_data_loader():
    torch = pytest.importorskip("torch")
    data = torch.utils.data.TensorDataset(torch.tensor(U), torch.tensor(LABELS))
    assert_array_equal(mp.Trials.draw(torch.utils.data.DataLoader(data, 5)).labels, LABELS)
    shuffled = torch.utils.data.DataLoader(data, 5, shuffle=True)
    assert mp.Trials.draw(shuffled, 7, seed=0) == mp.Trials.draw(shuffled, 7, seed=0)
    with pytest.raises(mp.InputError, match="Wrap it in a DataLoader"):
        mp.Trials.draw(data)


@pytest.mark.filterwarnings("ignore::UserWarning:gymnasium")  # about NeuroGym's metadata
def test_the_real_neurogym():
    neurogym = pytest.importorskip("neurogym")
    dataset = neurogym.Dataset("PerceptualDecisionMaking-v0", None, 4, 60, cache_len=100)
    trials = mp.Trials.draw(dataset, 30, seed=0)
    assert (len(np.unique(trials.inputs, axis=0)), trials.fixation) == (30, 0)
    assert trials == mp.Trials.draw(dataset, 30, seed=0)


def test_a_source_that_repeats_itself_is_noticed():
    with pytest.warns(mp.MaxEntWarning, match="same inputs"):
        mp.Trials.draw(lambda: (U, U), 20)


@pytest.mark.parametrize(
    ("source", "count", "message"),
    [
        (U, 5, "Cannot draw"),
        (lambda: (U, U), None, "how many"),
        (lambda size: (U, U), 5, "no arguments"),
        ([(U, U)], 13, "ended after 12"),
        ([{"inputs": U, "weights": U}], 5, "dict of"),
        ([(U, U, np.full(12, 3))], 5, "part 3"),
        ([(U, U), (U + 1, U, U > 0)], 20, "same parts"),
        ([(U, U), (U[..., :1], U)], 20, "Only the number of steps"),
    ],
)
def test_refusals(source, count, message):
    with pytest.raises(mp.InputError, match=message):
        mp.Trials.draw(source, count)
