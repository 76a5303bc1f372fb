"""The context-dependent decision task.

It comes from Mante, Sussillo, Shenoy and Newsome (2013), "Context-dependent computation by
recurrent dynamics in prefrontal cortex", Nature 503. The version here is that of Dubreuil, Valente,
Beiran, Mastrogiuseppe and Ostojic (2022), "The role of population structure in computations through
neural dynamics", Nature Neuroscience 25.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from maxent_ppl.support import checks, limits, seeds
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import assign
from maxent_ppl.support.types import Unchecked

from . import trials as any_task
from .task import Task, input_selection, require_matching

_TIE_TOLERANCE = 1e-9  # evidence this small, relative to its terms, counts as exactly 0


class DecisionTrials(NamedTuple):
    """Random trials of a `DecisionTask`, with the variables that they were made from.

    Attributes:
        context: The cued context, (trials,).
        means: The mean of each stimulus while it is on, (trials, inputs).
        evidence: ``Σ_a target[context, a] means[a]``, whose sign is the answer, (trials,).
        stimuli: The input at every step, noise included, (trials, steps, inputs).
    """

    context: Int[np.ndarray, " trials"]
    means: Float[np.ndarray, "trials inputs"]
    evidence: Float[np.ndarray, " trials"]
    stimuli: Float[np.ndarray, "trials steps inputs"]


Trials = DecisionTrials  # its name in earlier releases, which their pickles refer to


@dataclass(frozen=True, kw_only=True)
class DecisionTask:
    """A task in which a network reports, at the last step, the sign of the cued stimulus.

    The defaults are those of Dubreuil, Valente, Beiran, Mastrogiuseppe and Ostojic (2022), "The
    role of population structure in computations through neural dynamics", Nature Neuroscience 25.

    Attributes:
        target: A `Task`, or a matrix (contexts, inputs) whose row c weights the stimuli in context
            c. With None, context c cues stimulus c, for any number of contexts.
        steps: The number of time steps in a trial.
        cue: The context cue is on during the steps ``range(*cue)``.
        stimulus: The stimuli have their means during the steps ``range(*stimulus)``, and are pure
            noise at other times.
        means: The values from which each stimulus draws its mean.
        stimulus_noise: The standard deviation of the noise on each stimulus at every step.
        neuron_noise: The standard deviation of the noise on each neuron at every step.
        step_size: The time step divided by the neurons' time constant.

    >>> DecisionTask().draw(10, contexts=3, inputs=3).stimuli.shape
    (10, 68, 3)
    """

    target: Task | None = None
    steps: int = 68
    cue: tuple[int, int] = (5, 67)
    stimulus: tuple[int, int] = (22, 62)
    means: tuple[float, ...] = (-0.4, -0.2, -0.1, 0.1, 0.2, 0.4)
    stimulus_noise: float = 0.1
    neuron_noise: float = 0.05
    step_size: float = 0.2

    def __post_init__(self) -> None:
        if self.target is not None and not isinstance(self.target, Task):
            assign(self, target=Task(self.target))
        assign(
            self,
            steps=checks.count(self.steps, "steps"),
            cue=_window(self.cue, "cue", self.steps),
            stimulus=_window(self.stimulus, "stimulus", self.steps),
            means=tuple(checks.array(self.means, "means", levels=None).tolist()),
            stimulus_noise=deviation(self.stimulus_noise, "stimulus_noise"),
            neuron_noise=deviation(self.neuron_noise, "neuron_noise"),
            step_size=checked_step_size(self.step_size),
        )

    def target_for(self, contexts: int, inputs: int) -> Float[np.ndarray, "contexts inputs"]:
        """Return the target matrix for a network with this many contexts and inputs."""
        target = self.target or input_selection(contexts)
        require_matching(target, contexts, inputs, "The network")
        return target.target

    def draw(self, trials: int, contexts: int, inputs: int, seed: seeds.Seed = 0) -> DecisionTrials:
        """Draw random trials, cycling through the contexts."""
        trials, target = checks.count(trials, "trials"), self.target_for(contexts, inputs)
        size = 8 * trials * (self.steps + 4) * (3 * inputs + 2 * contexts + 2)
        limits.require_memory(size, f"{trials:,} trials", "Use fewer.")
        rng = seeds.generator(seed, "trials")
        context = np.arange(trials) % contexts
        means = rng.choice(self.means, (trials, inputs))
        stimuli = rng.normal(0, self.stimulus_noise, (trials, self.steps, inputs))
        stimuli[:, slice(*self.stimulus)] += means[:, None]
        terms = target[context] * means
        evidence = terms.sum(1)
        evidence[np.abs(evidence) <= _TIE_TOLERANCE * np.abs(terms).sum(1)] = 0
        return DecisionTrials(context=context, means=means, evidence=evidence, stimuli=stimuli)

    def trials(
        self, count: int, contexts: int, inputs: int, seed: seeds.Seed = 0
    ) -> any_task.Trials:
        """Draw trials as `draw` does, and return them as `Trials` that any network can run.

        The inputs are the stimuli followed by the cues. The trials' settings record the task's step
        size and neuron noise, for networks that have none of their own.
        """
        drawn = self.draw(count, contexts, inputs, seed)
        if not drawn.evidence.any():
            raise InputError("No trial has a right answer. Give a target and means other than 0.")
        task = vars(self) | {"target": self.target_for(contexts, inputs)}
        return any_task.Trials(
            self.with_cues(drawn, contexts),
            np.where(drawn.evidence == 0, np.nan, np.sign(drawn.evidence)),
            answers=[-1, 1],
            settings={"decision_task": task, "seed": seeds.as_int(seed)},
        )

    def with_cues(
        self, drawn: DecisionTrials, contexts: int
    ) -> Float[np.ndarray, "trials steps inputs+contexts"]:
        """Return the drawn trials' inputs: the stimuli, followed by one cue per context."""
        cues = np.zeros((len(drawn.context), self.steps, contexts))
        cues[np.arange(len(cues)), slice(*self.cue), drawn.context] = 1
        return np.concatenate([drawn.stimuli, cues], axis=-1)


def require_decision_task(task: Unchecked) -> DecisionTask:
    if task is None:
        return DecisionTask()
    return checks.instance(task, "task", DecisionTask, "DecisionTask(target=...)")


def task_behind(trials: any_task.Trials) -> DecisionTask:
    """Return the `DecisionTask` that made these trials, or the default one if none did."""
    return DecisionTask(**any_task.require_trials(trials).settings.get("decision_task", {}))


def checked_step_size(value: Unchecked) -> float:
    if (step_size := checks.positive(value, "step_size")) > 1:
        raise InputError(
            f"step_size is {step_size:g}, but must be at most 1. Give the time step divided by "
            "the time constant."
        )
    return step_size


def _window(value: Unchecked, name: str, steps: int) -> tuple[int, int]:
    bounds = checks.finite(value, name)
    if bounds.shape != (2,) or (bounds % 1).any() or not 0 <= bounds[0] < bounds[1] <= steps:
        raise InputError(
            f"{name} must be whole numbers (start, stop) with 0 ≤ start < stop ≤ steps = {steps}, "
            f"not {value!r}."
        )
    return int(bounds[0]), int(bounds[1])


def deviation(value: Unchecked, name: str) -> float:
    """Check that `value` is a valid standard deviation, and return it as a float."""
    number = checks.finite(value, name)
    if number.shape or number < 0:
        raise InputError(f"{name} must be one number of at least 0, not {value!r}.")
    return float(number)
