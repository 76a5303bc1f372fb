"""Converts what the user asks for, a task or responses at given variances, into a `Problem`."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from maxent_ppl.tasks.responses import Responses
from maxent_ppl.tasks.task import Task

from .solver.problem import NO_SYMMETRY, Orbits, Problem


@dataclass(frozen=True)
class Goal:
    """The function that the layer must compute, and the standard deviations of its weights.

    A task is posed on stimuli that are uniform on [-1, 1]. Each probe is then a stimulus, followed
    by a one-hot cue for the context.
    """

    source: Responses | Task
    activation: str
    incoming_scale: Float[np.ndarray, " incoming"]
    outgoing_scale: Float[np.ndarray, " outgoing"]

    @property
    def task(self) -> Task | None:
        return self.source if isinstance(self.source, Task) else None

    @property
    def log_scale(self) -> float:
        """The amount that converts an entropy or a log Z from standard units to the user's."""
        return float(np.log(np.append(self.incoming_scale, self.outgoing_scale)).sum())

    @property
    def orbits(self) -> Orbits:
        """The symmetries that the solver may use."""
        if (task := self.task) is None:
            return NO_SYMMETRY
        alike = task.symmetry and not np.ptp(self.incoming_scale.reshape(2, -1), axis=1).any()
        return Orbits(task.inputs, task.contexts if alike else 1)

    def problem(self, radius: float = math.inf, stimuli: int = 0, seed: int = 0) -> Problem:
        """Pose the problem in standard units.

        A task is posed on the first `stimuli` points of the seed's Sobol sequence, and their
        negatives.
        """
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
    task: Task,
    activation: str,
    stimuli: Float[np.ndarray, "stimuli inputs"],
    contexts: int | None = None,
) -> Responses:
    """List the right response to each stimulus in each of the first `contexts` (by default all)."""
    cues = np.eye(task.contexts)[:contexts]
    probes = np.hstack([stimuli.repeat(len(cues), axis=0), np.tile(cues, (len(stimuli), 1))])
    return Responses(probes, (stimuli @ task.target[:contexts].T).ravel(), activation)


def sobol_stimuli(count: int, inputs: int, seed: int) -> Float[np.ndarray, "stimuli inputs"]:
    """Draw scrambled Sobol points in [-1, 1]. `count` must be a power of two."""
    from scipy.stats import qmc

    return 2 * qmc.Sobol(inputs, rng=np.random.default_rng(seed)).random(count) - 1
