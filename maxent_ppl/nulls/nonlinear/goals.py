"""What a user asks for, a task or responses at given variances, as a `Problem`."""

import math
from dataclasses import dataclass

import numpy as np

from maxent_ppl.support.types import Floats
from maxent_ppl.tasks.responses import Responses
from maxent_ppl.tasks.task import Task

from .solver.problem import NO_SYMMETRY, Orbits, Problem


@dataclass(frozen=True)
class Goal:
    """The function to compute, and the standard deviations in whose units the solver works.

    A task is posed on stimuli that are uniform on [-1, 1], with the probe (stimulus, one-hot cue).
    """

    source: Responses | Task
    activation: str
    incoming_scale: Floats
    outgoing_scale: Floats

    @property
    def task(self) -> Task | None:
        return self.source if isinstance(self.source, Task) else None

    @property
    def log_scale(self) -> float:
        """What the user's units add to an entropy or a log Z in standard ones."""
        return float(np.log(np.append(self.incoming_scale, self.outgoing_scale)).sum())

    @property
    def orbits(self) -> Orbits:
        if (task := self.task) is None:
            return NO_SYMMETRY
        alike = task.symmetry and not np.ptp(self.incoming_scale.reshape(2, -1), axis=1).any()
        return Orbits(task.inputs, task.contexts if alike else 1)

    def problem(self, radius: float = math.inf, stimuli: int = 0, seed: int = 0) -> Problem:
        """For a task, with the first `stimuli` of the seed's sequence and their mirror images."""
        if isinstance(self.source, Responses):
            return self.standardised(self.source, radius)
        orbits, points = self.orbits, sobol_stimuli(stimuli, self.source.inputs, seed)
        contexts = self.source.contexts // orbits.shifts
        responses = task_responses(self.source, self.activation, points, contexts)
        return self.standardised(responses, radius, orbits)

    def standardised(
        self, responses: Responses, radius: float = math.inf, orbits: Orbits = NO_SYMMETRY
    ) -> Problem:
        probes = responses.probes * self.incoming_scale
        return Problem(
            probes, responses.targets / self.outgoing_scale, self.activation, radius, orbits
        )


def task_responses(
    task: Task, activation: str, stimuli: Floats, contexts: int | None = None
) -> Responses:
    """Each stimulus in each of the first `contexts`, by default all."""
    cues = np.eye(task.contexts)[:contexts]
    probes = np.hstack([stimuli.repeat(len(cues), axis=0), np.tile(cues, (len(stimuli), 1))])
    return Responses(probes, (stimuli @ task.target[:contexts].T).ravel(), activation)


def sobol_stimuli(count: int, inputs: int, seed: int) -> Floats:
    """Points that cover [-1, 1] more evenly than random ones; `count` is a power of two."""
    from scipy.stats import qmc

    return 2 * qmc.Sobol(inputs, rng=np.random.default_rng(seed)).random(count) - 1
