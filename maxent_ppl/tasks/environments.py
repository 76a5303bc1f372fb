"""Draw trials from NeuroGym's environments and datasets, and apply their wrappers."""

import copy
from collections.abc import Iterator, Mapping
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.tensors import is_instance
from maxent_ppl.support.types import Forwarded, Unchecked, UserModel

#: A NeuroGym or Gymnasium environment, one of its wrappers, or a NeuroGym dataset.
Environment: TypeAlias = UserModel
#: Anything that `Trials.draw` takes: one of those, a PsychRNN task, an iterable of batches, or a
#: function that returns a batch.
TrialSource: TypeAlias = UserModel

_BATCH_SIZE = 256  # trials
_TRIED_STEPS = 200  # the number of steps for which an unknown wrapper is watched
# The `step` of these wrappers only observes, or changes the reward. They are trusted without a
# trial run, in which `Monitor` would write files.
_PASSIVE_WRAPPERS = (
    ("gymnasium", "RewardWrapper"),
    ("gymnasium.wrappers", "OrderEnforcing"),
    ("gymnasium.wrappers", "PassiveEnvChecker"),
    ("gymnasium.wrappers", "RecordEpisodeStatistics"),
    ("gymnasium.wrappers", "TimeLimit"),
    ("neurogym.wrappers.monitor", "Monitor"),
)
_USE_OWN_FUNCTION = "give Trials.draw a function that returns the inputs and targets you trained on"


def is_environment(source: Environment) -> bool:
    return any(_has_own(layer, "new_trial") for layer in layers_of(source))


def is_dataset(source: Environment) -> bool:
    return not is_environment(source) and _has_own(source, "envs") and _has_own(source, "_cache")


def layers_of(env: Environment) -> list[Environment]:
    """List the environment's wrappers from the outside in, followed by the task itself."""
    layers = [env]
    while _has_own(env, "unwrapped") and _has_own(env, "env") and env.unwrapped is not env:
        layers.append(env := env.env)
    return layers


def every_layer(env: Environment) -> list[Environment]:
    """Like `layers_of`, but also list each environment that a scheduling wrapper chooses among."""
    found = []
    for layer in layers_of(env):
        found.append(layer)
        if _has_own(layer, "envs"):
            return found + [inner for one in layer.envs for inner in every_layer(one)]
    return found


def is_task(layer: Environment) -> bool:
    return len(layers_of(layer)) == 1


def require_supervised(source: Environment) -> None:
    """Refuse an environment whose trials depend on the actions that a network takes in them."""
    env = source.envs[0] if is_dataset(source) else source
    in_step = [layer for layer in every_layer(env) if _overrides_step(layer)]
    if is_dataset(source):
        changing = [x for x in in_step if _changes_inputs_alone(x) or _changes_trials(x)]
        if changing:
            warn(
                f"A NeuroGym Dataset skips the wrapper {type(changing[0]).__name__}, so these "
                "trials lack it, as the Dataset's own batches do. To apply it, draw from the "
                "environment."
            )
        return
    for wrapper in in_step:
        if not _changes_inputs_alone(wrapper) and _changes_trials(wrapper):
            raise InputError(
                f"The wrapper {type(wrapper).__name__} changes the inputs or the labels inside "
                "step(), where they may depend on the network's own actions, so its trials cannot "
                f"be drawn in advance. Leave the wrapper out, or {_USE_OWN_FUNCTION}."
            )


def environment_batches(env: Environment, count: int) -> Iterator[dict[str, np.ndarray]]:
    """Yield batches of whole trials, with the observations that `step` would return."""
    new_trial = next(layer for layer in layers_of(env) if _has_own(layer, "new_trial")).new_trial
    for start in range(0, count, _BATCH_SIZE):
        inputs, targets = [], []
        for _ in range(min(_BATCH_SIZE, count - start)):
            new_trial()
            layers = layers_of(env)  # a schedule changes the layers from trial to trial
            task = layers[-1].unwrapped if _has_own(layers[-1], "unwrapped") else layers[-1]
            targets.append(_ground_truth(task))
            inputs.append(_observations(task, layers[:-1]))
        lengths = np.array([len(one) for one in inputs])
        yield {"inputs": _padded(inputs), "targets": _padded(targets), "lengths": lengths}


def dataset_batches(dataset: Environment) -> Iterator[Unchecked]:
    task = layers_of(dataset.envs[0])[-1]
    for batch in dataset if _has_own(dataset, "__iter__") else iter(dataset, None):
        _require_actions(task, batch[1])
        yield batch


def declared_labels(source: Environment) -> dict[str, int | str | None]:
    """Return the arguments `classes` and `fixation` of `Trials`, if the environment states them."""
    env = source.envs[0] if is_dataset(source) else source
    tasks = list(filter(is_task, every_layer(env)))
    sizes = [getattr(getattr(task, "action_space", None), "n", None) for task in tasks]
    if None in sizes:
        return {}
    declared: dict[str, int | str | None] = {"classes": max(*map(int, filter(None, sizes)), 2)}
    fixations = {_fixation_of(task) for task in tasks} - {"auto"}
    if len(fixations) == 1:
        declared["fixation"] = fixations.pop()
    return declared


def _fixation_of(task: Environment) -> int | str | None:
    """Return the action named "fixation", or else the label of the period with that name."""
    names = getattr(task.action_space, "name", None)
    if isinstance(names, Mapping) and np.size(names.get("fixation", ())) == 1:
        return int(np.ravel(names["fixation"])[0])
    if "fixation" in getattr(task, "start_ind", ()) and hasattr(task, "gt"):
        asked = np.unique(task.gt[task.start_ind["fixation"] : task.end_ind["fixation"]])
        if len(asked) == 1:
            return int(asked[0])
    return "auto"


def _ground_truth(task: Environment) -> np.ndarray:
    truth, inputs = (np.asarray(getattr(task, name, None)) for name in ("gt", "ob"))
    if not truth.ndim or truth.shape[:1] != inputs.shape[:1]:
        raise InputError(
            f"{type(task).__name__} has no action labels for the steps of its trials: it only "
            "rewards actions, or makes its inputs as it goes. Record the inputs that your trained "
            "network meets and the actions that it takes, and give Trials(inputs, labels=actions)."
        )
    _require_actions(task, truth)
    return np.array(truth)


def _require_actions(task: Environment, truth: ArrayLike) -> None:
    actions = getattr(getattr(task, "action_space", None), "n", None)
    if actions is not None and np.max(truth, initial=0) >= actions:
        raise InputError(
            f"{type(task).__name__} has no action labels: its ground truth reaches "
            f"{np.max(truth):g}, and it has {actions} actions, so that is something else, such as "
            f"an angle. Choose a supervised task, or {_USE_OWN_FUNCTION}."
        )


def _observations(
    task: Environment, wrappers: list[Environment]
) -> Float[np.ndarray, "steps inputs"]:
    inputs = np.array(task.ob, float)
    for wrapper in reversed(wrappers):
        if _is_noise(wrapper):
            inputs = inputs + task.rng.normal(0, wrapper.std_noise, inputs.shape)
        elif _maps_observations(wrapper):
            inputs = np.array([wrapper.observation(step) for step in inputs], float)
    return inputs[:, None] if inputs.ndim == 1 else inputs


def _padded(trials: list[np.ndarray]) -> np.ndarray:
    """Stack trials of different lengths, padding their ends with zeros and keeping their dtype."""
    padded = np.zeros((len(trials), max(map(len, trials)), *trials[0].shape[1:]), trials[0].dtype)
    for row, trial in zip(padded, trials, strict=True):
        if trial.shape[1:] != row.shape[1:]:
            raise InputError(
                f"The environment's trials have the shapes {trials[0].shape} and {trial.shape}. "
                "Only the number of steps may differ. Give its tasks the same inputs and actions."
            )
        row[: len(trial)] = trial
    return padded


def _overrides_step(layer: Environment) -> bool:
    if is_task(layer) or any(is_instance(layer, *watcher) for watcher in _PASSIVE_WRAPPERS):
        return False
    owner = _owner_of_step(layer)
    plain = owner is None or (owner.__name__ == "Wrapper" and owner.__module__.startswith("gym"))
    return not plain


def _owner_of_step(layer: Environment) -> type | None:
    return next((cls for cls in type(layer).__mro__ if "step" in vars(cls)), None)


def _is_noise(wrapper: Environment) -> bool:
    """Whether it is NeuroGym's `Noise` wrapper, and not a subclass that overrides `step`."""
    noise = is_instance(wrapper, "neurogym.wrappers.noise", "Noise")
    return noise and getattr(_owner_of_step(wrapper), "__module__", "").startswith("neurogym")


def _maps_observations(wrapper: Environment) -> bool:
    mapping = is_instance(wrapper, "gymnasium", "ObservationWrapper")
    return mapping and getattr(_owner_of_step(wrapper), "__name__", "") == "ObservationWrapper"


def _changes_inputs_alone(wrapper: Environment) -> bool:
    return _is_noise(wrapper) or _maps_observations(wrapper)


def _changes_trials(wrapper: Environment) -> bool:
    """Run a copy of the wrapper, and say whether it alters an action, observation or label."""
    try:
        wrapper = copy.deepcopy(wrapper)
        wrapper.unwrapped.reset()
        for layer in layers_of(wrapper):
            layer.__dict__.update(_has_reset=True)  # not every wrapper's own `reset` can be called
        return any(_step_is_altered(wrapper) for _ in range(_TRIED_STEPS))
    except Exception:  # a wrapper that cannot be run is assumed to change the trials
        return True


def _step_is_altered(wrapper: Environment) -> bool:
    inner, task = wrapper.env, wrapper.unwrapped
    action = task.gt[task.t_ind] if hasattr(task, "gt") else wrapper.action_space.sample()
    given: list[Forwarded] = copy.deepcopy(
        [action, getattr(task, "gt", None), getattr(task, "ob", None)]
    )
    passed: list[Forwarded] = []
    returned: list[np.ndarray] = []

    def watched_step(action: Forwarded) -> Forwarded:
        passed.extend(copy.deepcopy([action, getattr(task, "gt", None), getattr(task, "ob", None)]))
        result = type(inner).step(inner, action)
        returned.append(np.array(result[0]))
        return result

    inner.step = watched_step
    observation = wrapper.step(action)[0]
    del inner.step
    same_task = len(passed) == len(given) and all(map(np.array_equal, passed, given))
    return not (same_task and np.array_equal(observation, returned[0]))


def _has_own(value: Forwarded, name: str) -> bool:
    """Like `hasattr`, but without asking the wrapped environment, which would give a warning."""
    return name in getattr(value, "__dict__", ()) or hasattr(type(value), name)
