"""Which of a network's inputs are stimuli, and which are cues of the context.

One description of a network keeps their weights in two arrays, and another joins them in one. The
statistics treat them apart in both, so the trials decide and the description does not.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.layer import Layer
from maxent_ppl.tasks.trials import Trials

CUES, BIASES = ", cues", ", biases"  # follow an array's name


@dataclass(frozen=True, kw_only=True)
class Channels:
    """The columns of the first layer's input weights.

    Attributes:
        count: The number of inputs.
        cues: Those that are cues.
        has_bias: Whether one more column holds the biases, as in a biased `Layer`.
    """

    count: int = 0
    cues: range = range(0)
    has_bias: bool = False

    @classmethod
    def of(cls, network: AnyNetwork, trials: Trials) -> Self:
        has_bias = isinstance(network, Layer) and network.biased
        return cls(count=trials.inputs.shape[-1], cues=_cues(trials.inputs), has_bias=has_bias)

    def parts(self, columns: int) -> dict[str, np.ndarray]:
        """The columns of each part of a matrix, by what follows its name. Empty if it is one."""
        if columns != self.count + self.has_bias or not (self.cues or self.has_bias):
            return {}
        cues, biases = np.array(self.cues, int), np.arange(self.count, columns)
        parts = {"": np.setdiff1d(np.arange(self.count), cues), CUES: cues, BIASES: biases}
        return {words: part for words, part in parts.items() if len(part)}

    @property
    def note(self) -> str:
        span = f"{self.cues[0]} {'and' if len(self.cues) == 2 else 'to'} {self.cues[-1]}"
        return (
            f"The inputs {span}, counted from 0, were taken as cues of the context, since exactly "
            "one of them is on in each trial. Their weights have statistics of their own, and "
            "those of the input weights leave them out."
        )


def _cues(inputs: np.ndarray) -> range:
    """The last two or more adjacent inputs of which each trial has exactly one on, at one level."""
    levels = np.abs(inputs).reshape(len(inputs), -1, inputs.shape[-1]).max(1)
    is_on = levels > 0
    is_switch = ((levels == levels.max(0)) | ~is_on).all(0) & is_on.any(0) & ~is_on.all(0)
    for last in np.flatnonzero(is_switch)[::-1]:
        first, counts = last, is_on[:, last].astype(int)
        while first and is_switch[first - 1] and not counts.all():
            first -= 1
            counts += is_on[:, first]
        # If they are all the inputs, they are the stimuli.
        if (counts == 1).all() and last + 1 - first < inputs.shape[-1]:
            return range(first, last + 1)
    return range(0)
