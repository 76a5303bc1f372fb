"""The study's tasks, each with its architecture and the settings with which it is learned."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from maxent_ppl.networks.network import Network
from maxent_ppl.networks.rnn import RNN
from maxent_ppl.support import seeds
from maxent_ppl.support.types import Forwarded
from maxent_ppl.tasks.task import input_selection
from maxent_ppl.tasks.trials import Trials

STEP_SIZE = 0.5

CaseNetwork = Network | RNN


class Case(NamedTuple):
    """A task and an architecture.

    Attributes:
        size: The number of contexts, or of bits.
        tolerance: The relative squared error at which training stops.
        rate: That of gradient descent, for weights in units of their medium `scales`.
        noise: The deviation of the targets' errors that the posterior and the noisy descent assume.
    """

    task: str
    size: int
    neurons: int
    trial_count: int
    tolerance: float
    rate: float
    noise: float

    @property
    def label(self) -> str:
        unit = "bits" if self.task == "flip-flop" else "contexts"
        return f"{self.task}, {self.size} {unit}"

    def trials(self, purpose: str = "fitted") -> Trials:
        """Every seed and every way of learning has the same ones."""
        rng = seeds.generator(0, f"{purpose} trials")
        return _TRIALS[self.task](self.size, self.trial_count, rng)

    @property
    def scales(self) -> dict[str, float]:
        """The medium initial weights' standard deviations."""
        if self.task == "selection":
            return dict.fromkeys(["output_weights", "input_weights", "context_weights"], 2**0.5)
        root = self.neurons**0.5  # outputs are means over the neurons
        return {"recurrent": 1 / root, "input_weights": 1.0, "output_weights": root}

    def untrained(self, seed: int, factor: float = 1.0) -> CaseNetwork:
        """Normal weights, `factor` times the medium ones."""
        rng, N = seeds.generator(seed, "initial weights"), self.neurons

        def drawn(**shapes: tuple[int, ...]) -> dict[str, Forwarded]:
            return {n: rng.normal(0, factor * self.scales[n], s) for n, s in shapes.items()}

        if self.task == "selection":
            wide = N, self.size
            weights = drawn(output_weights=(N,), input_weights=wide, context_weights=wide)
            return Network(**weights, activation="relu")
        inputs, outputs = (self.size,) * 2 if self.task == "flip-flop" else (2 * self.size, 1)
        weights = drawn(recurrent=(N, N), input_weights=(N, inputs), output_weights=(N, outputs))
        return RNN(**weights, step_size=STEP_SIZE)


def _selection(contexts: int, count: int, rng: np.random.Generator) -> Trials:
    """The paper's task."""
    blank = Network(np.ones(1), np.ones((1, contexts)), np.ones((1, contexts)))
    return blank.default_trials(input_selection(contexts), rng.integers(2**32), count)


def _flip_flop(bits: int, count: int, rng: np.random.Generator) -> Trials:
    """Each output holds the sign of its input's latest pulse. A pulse's own step is not scored."""
    steps = 12
    pulses = rng.choice([-1.0, 0, 1], (count, steps, bits), p=[0.1, 0.8, 0.1])
    pulses[:, 0] = rng.choice([-1, 1], (count, bits))
    latest = np.maximum.accumulate((pulses != 0) * np.arange(steps)[:, None], axis=1)
    held = np.where(pulses == 0, np.take_along_axis(pulses, latest, 1), np.nan)
    return Trials(2 * pulses, held, time_first=False)


def _decision(contexts: int, count: int, rng: np.random.Generator) -> Trials:
    """Noisy evidence on every input, then a pause; the answer is the cued input's sign."""
    steps, pause = 6, 2
    context, trial = np.arange(count) % contexts, np.arange(count)
    means = rng.choice([-1, -0.5, 0.5, 1], (count, 1, contexts))
    evidence = means + 0.3 * rng.standard_normal((count, steps, contexts))
    evidence[:, -pause:] = 0
    cues = np.broadcast_to(np.eye(contexts)[context][:, None], evidence.shape)
    return Trials(np.dstack([evidence, cues]), np.sign(means[trial, 0, context]), time_first=False)


_TRIALS: dict[str, Callable[[int, int, np.random.Generator], Trials]] = {
    "selection": _selection,
    "flip-flop": _flip_flop,
    "decision": _decision,
}

TWO_CONTEXTS = Case("selection", 2, 64, 128, 0.01, 3.0, 0.1)
TEN_CONTEXTS = Case("selection", 10, 64, 1500, 0.05, 5.0, 0.15)
FLIP_FLOP = Case("flip-flop", 3, 16, 32, 0.02, 1.0, 0.3)
DECISION = Case("decision", 2, 16, 128, 0.02, 0.3, 0.2)
CASES = (TWO_CONTEXTS, TEN_CONTEXTS, FLIP_FLOP, DECISION)
