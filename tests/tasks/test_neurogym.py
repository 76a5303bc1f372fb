"""The real NeuroGym. It pins NumPy, so `make test-neurogym` gives it an environment of its own."""

import sys
import warnings
from importlib.util import find_spec
from unittest.mock import MagicMock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import maxent_ppl as mp
from maxent_ppl.tasks.sources import draw_up_to, is_source

if find_spec("neurogym") is None:
    pytest.skip("NeuroGym is not installed", allow_module_level=True)

# NeuroGym 2.3.1 imports PyTorch without requiring it, for a recorder that no test here uses.
if lacks_torch := find_spec("torch") is None:
    sys.modules["torch"] = MagicMock()
with warnings.catch_warnings(action="ignore"):
    import gymnasium
    import neurogym
    from neurogym import wrappers
    from neurogym.utils.scheduler import RandomBlockSchedule, RandomSchedule
if lacks_torch:
    del sys.modules["torch"]

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:gymnasium")  # of NeuroGym's metadata

DECISION = "PerceptualDecisionMaking-v0"
make = neurogym.make


def dataset(env, **options):
    return neurogym.Dataset(env, batch_size=4, seq_len=100, cache_len=300, **options)


def scheduled(schedule):
    return wrappers.ScheduleEnvs([make(DECISION) for _ in range(3)], schedule, env_input=True)


@pytest.mark.parametrize(
    "name", ["yang19.go-v0", "yang19.rtanti-v0", "AntiReach-v0", "GoNogo-v0", "MotorTiming-v0"]
)
@pytest.mark.parametrize("kind", [make, dataset])
def test_never_answering_scores_nothing(name, kind):
    trials = mp.Trials.draw(kind(name), 8, seed=0)
    assert trials.targets.shape[-1] == make(name).action_space.n
    assert trials.score(np.eye(trials.targets.shape[-1])[0 * trials.labels]) == 0
    assert trials.settings["fixation"] == "declared"


def test_the_users_fixation_comes_first():
    assert mp.Trials.draw(make("AntiReach-v0"), 8, fixation=None).fixation is None


@pytest.mark.parametrize("kind", [make, dataset])
def test_chance_at_go_no_go_is_the_score_of_always_going(kind):
    trials = mp.Trials.draw(kind("GoNogo-v0"), 60, seed=0)
    blind = np.eye(2)[(trials.inputs[..., 0] == 0).astype(int)]  # goes as fixation is released
    assert trials.chance == pytest.approx(trials.score(blind), abs=0.02)


def test_each_row_is_one_trial_of_the_environment():
    env, twin = (make("IntervalDiscrimination-v0").unwrapped for _ in range(2))
    env.seed(3), twin.seed(3)
    trials = mp.Trials.draw(env, 300)
    for inputs, labels, length in zip(trials.inputs, trials.labels, trials.lengths, strict=True):
        twin.new_trial()
        assert_array_equal(inputs[:length], twin.ob)
        assert_array_equal(labels[labels >= 0], twin.gt)


def test_continuous_actions_are_targets():
    trials = mp.Trials.draw(make("ReachingDelayResponse-v0"), 40, seed=0)
    assert (trials.labels, trials.targets.shape[-1]) == (None, 2)


SOURCES = {
    "a task": lambda: make(DECISION),
    "lambdas for its timing": lambda: dataset(make("IntervalDiscrimination-v0")),
    "a dataset by name": lambda: dataset("yang19.dm1-v0"),
    "blocks of rules": lambda: make("HierarchicalReasoning-v0"),
    "a schedule": lambda: scheduled(RandomSchedule(3)),
    "a dataset of blocks": lambda: dataset(scheduled(RandomBlockSchedule(3, [2, 3, 4]))),
    "side bias": lambda: wrappers.SideBias(make(DECISION), [[0.9, 0.1], [0.1, 0.9]], (3, 9)),
    "history": lambda: wrappers.TrialHistoryV2(make(DECISION), np.array([[0.9, 0.1], [0.1, 0.9]])),
    "noise": lambda: wrappers.Noise(make("GoNogo-v0")),
}


@pytest.mark.parametrize("build", SOURCES.values(), ids=SOURCES)
def test_a_seed_repeats_the_trials(build):
    source = build()
    assert is_source(source)
    first, again, fresh = (mp.Trials.draw(one, 30, seed=0) for one in (source, source, build()))
    assert first == again == fresh
    assert not np.array_equal(first.inputs, mp.Trials.draw(source, 30, seed=1).inputs)


def test_the_tasks_of_a_schedule_draw_different_stimuli():
    trials = mp.Trials.draw(scheduled(RandomSchedule(3)), 60, seed=0)
    assert len(np.unique(trials.inputs[..., :3], axis=0)) == 60
    assert trials.inputs[:, 0, 3:].any(0).all()


def test_noise_is_as_step_gives_it():
    env = wrappers.Noise(make("GoNogo-v0"), std_noise=1.0)
    drawn = mp.Trials.draw(env, 100, seed=0).inputs
    env.unwrapped.seed(0)
    env.reset()
    stepped = np.array([env.step(0)[0].copy() for _ in range(1500)])
    assert drawn.std() == pytest.approx(stepped.std(), rel=0.06)  # four standard errors
    skipping = dataset(env)
    with pytest.warns(mp.MaxEntWarning, match="skips the wrapper Noise"):
        mp.Trials.draw(skipping, 4)


class Scoring(gymnasium.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, 2 * reward, *rest


class Doubling(gymnasium.Wrapper):
    def step(self, action):
        observation, *rest = self.env.step(action)
        observation *= 2
        return observation, *rest


def test_wrappers_that_do_not_depend_on_actions_are_followed():
    plain = mp.Trials.draw(make(DECISION), 5, seed=0)
    doubled = gymnasium.wrappers.TransformObservation(make(DECISION), lambda x: 2 * x)
    assert_allclose(mp.Trials.draw(doubled, 5, seed=0).inputs, 2 * plain.inputs)
    assert_array_equal(mp.Trials.draw(Scoring(make(DECISION)), 5, seed=0).inputs, plain.inputs)


@pytest.mark.parametrize(
    "wrapper", [wrappers.PassReward, wrappers.PassAction, wrappers.ReactionTime, Doubling]
)
def test_other_wrappers_are_refused_wherever_they_are(wrapper):
    inside = wrappers.block.MultiEnvs([make(DECISION), wrapper(make(DECISION))])
    for env in (wrapper(make(DECISION)), inside):
        with pytest.raises(mp.InputError, match=f"wrapper {wrapper.__name__} changes"):
            mp.Trials.draw(env, 5)


@pytest.mark.parametrize(
    "name", ["Bandit-v0", "DawTwoStep-v0", "EconomicDecisionMaking-v0", "Reaching1D-v0"]
)
def test_tasks_without_labels_are_refused(name):
    with pytest.raises(mp.InputError, match="no action labels"):
        mp.Trials.draw(make(name), 20, seed=0)


def test_a_dataset_of_angles_is_refused():
    with pytest.raises(mp.InputError, match="no action labels"):
        mp.Trials.draw(dataset("Reaching1D-v0"), 4)


def test_drawing_up_to_the_end_of_a_dataset_or_of_the_room():
    assert len(draw_up_to(dataset(DECISION, max_batch=3), 100, seed=0, max_bytes=1e9)) == 12
    each = 22 * (3 + 3 + 1) * 8  # steps × (inputs + one-hot targets + label) × bytes
    assert len(draw_up_to(make(DECISION), 10**8, seed=0, max_bytes=600.5 * each)) == 600
