"""How well a network, its surrogates and Gaussian controls perform the task."""

import numpy as np
import pandas as pd

from .. import seeds
from ..network import Network
from ..recurrent.decision import DecisionTask
from ..recurrent.rnn import RankOneRNN
from ..sampling.surrogate import gaussian_control, surrogate
from ..task import Task

_TRIALS = 400
_POOR_ACCURACY = 0.9
_POOR_ERROR = 0.1


def score(network: Network | RankOneRNN, task: Task | DecisionTask, seed: int) -> float:
    """An RNN's accuracy, or a feed-forward network's relative squared error."""
    if isinstance(network, RankOneRNN):
        assert isinstance(task, DecisionTask)
        return network.accuracy(task, _TRIALS, seed)
    assert isinstance(task, Task)
    output, wanted = _responses(network, task, seed)
    return float(np.sum((output - wanted) ** 2) / (np.sum(wanted**2) or len(wanted)))


def _responses(network: Network, task: Task, seed: int) -> tuple[np.ndarray, np.ndarray]:
    stimuli = seeds.generator(seed, "stimuli").uniform(-1, 1, (_TRIALS, task.inputs))
    context = np.arange(_TRIALS) % task.contexts
    return network(stimuli, context), (task.target[context] * stimuli).sum(1)


def complaint(
    network: Network | RankOneRNN, task: Task | DecisionTask, value: float, seed: int
) -> str | None:
    """Why a network with this `score` may have been loaded wrongly; None if it does its task."""
    causes = (
        "the wrong activation; the wrong cue amplitude or missing biases; sums that the model "
        "does not divide by N; arrays in the wrong roles, or contexts in another order"
    )
    if isinstance(network, RankOneRNN):
        if value >= _POOR_ACCURACY:
            return None
        symptom = f"its accuracy is {value:.2f}"
        if value <= 1 - _POOR_ACCURACY:
            causes = "output weights of the opposite sign"
        causes += "; trials with another timing or noise"
    else:
        assert isinstance(task, Task)
        if value <= _POOR_ERROR + 5 * _sampling_error(network, task):
            return None
        symptom = f"its relative squared error on stimuli in [-1, 1] is {value:.2g}"
        output, wanted = _responses(network, task, seed)
        if (output @ wanted) ** 2 > 0.8 * (output @ output) * (wanted @ wanted):
            symptom += f", though its output is about {output @ wanted / (wanted @ wanted):.3g} "
            symptom += "times the target"
    return f"The network as loaded does not perform the task: {symptom}. Likely causes: {causes}."


def _sampling_error(network: Network, task: Task) -> float:
    """The error that independent neurons would make by chance, if they were drawn at all."""
    if network.settings.get("source") not in ("maxent", "run_mcmc", "bayesian_posterior"):
        return 0.0
    sizes = (network.gains**2).sum(1) * (network.input_weights**2).sum(1)
    total = network.output_weights**2 @ sizes / network.neurons**2
    return float(total / (np.sum(task.target**2) or 1))


def performance_table(
    network: Network | RankOneRNN, task: Task | DecisionTask, original: float, draws: int, seed: int
) -> pd.DataFrame:
    """Every network meets the same trials."""
    rows = [("original", 0, original)]
    for name, redraw in (("surrogate", surrogate), ("Gaussian control", gaussian_control)):
        for draw in range(draws):
            draw_seed = seeds.generator(seed, name, draw).integers(2**63)
            rows.append((name, draw, score(redraw(network, draw_seed), task, seed)))
    measure = "accuracy" if isinstance(network, RankOneRNN) else "relative_error"
    return pd.DataFrame(rows, columns=["network", "draw", measure])
