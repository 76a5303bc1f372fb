import numpy as np
import pytest
from numpy.testing import assert_array_equal

import maxent_ppl as mp
from maxent_ppl.tasks.sources import draw_up_to, is_source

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
    own = torch.utils.data.DataLoader(data, 5, shuffle=True, generator=torch.Generator())
    assert mp.Trials.draw(own, 7, seed=0) == mp.Trials.draw(own, 7, seed=0)
    with pytest.raises(mp.InputError, match="Wrap it in a DataLoader"):
        mp.Trials.draw(data)


def test_a_loader_that_does_not_know_its_length():
    data = pytest.importorskip("torch").utils.data

    class Stream(data.IterableDataset):
        def __init__(self, indices):
            self.indices = indices

        def __iter__(self):
            return ((U[0] + index, U[0]) for index in self.indices)

    assert len(mp.Trials.draw(data.DataLoader(Stream(range(250)), 100))) == 250
    endless = data.DataLoader(Stream(range(10**12)), 100)
    assert len(mp.Trials.draw(endless, 150)) == 150
    with pytest.raises(mp.InputError, match="may never end"):
        mp.Trials.draw(endless)


def test_what_counts_as_a_source():
    assert all(map(is_source, [GlobalTask(), OverwritingDataset(), [(U, U)], lambda: (U, U)]))
    assert not any(map(is_source, [None, mp.Trials(U), mp.input_selection(2), mp.DecisionTask()]))


def test_drawing_stops_where_the_source_ends_or_the_room_does():
    assert len(draw_up_to([(U, U)], 100, seed=0, max_bytes=1e9)) == 12
    assert len(draw_up_to(GlobalTask(), 7, seed=0, max_bytes=1e9)) == 7
    each = 3 * 5 * 2 * 8  # inputs, targets and mask, in float64
    assert len(draw_up_to(GlobalTask(), 10**9, seed=0, max_bytes=30.5 * each)) == 30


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
