"""Score a network, its surrogates and its Gaussian controls on the task."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd

from maxent_ppl.networks.contextual import ContextNetwork
from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.rank_one import RankOneRNN
from maxent_ppl.networks.recurrent.dynamics import integrate_together
from maxent_ppl.networks.recurrent.psychometric import psychometric_curves
from maxent_ppl.support import seeds
from maxent_ppl.tasks.decision import DecisionTask
from maxent_ppl.tasks.task import Task

from ..baselines import ScoredNetwork, score_table
from ..surrogates import gaussian_control

_TRIALS = 400
_POOR_ACCURACY = 0.9
_POOR_ERROR = 0.1
_SAMPLING_MARGIN = (
    5  # a sampled network may exceed that error by this many times its sampling error
)
_MIN_SQUARED_COSINE = 0.8  # above it, the output is reported as a multiple of the target

#: Draws a baseline of a network, given a seed.
Redraw: TypeAlias = Callable[[ContextNetwork, seeds.Seed], ContextNetwork]


def complaint(network: AnyNetwork, task: Task | DecisionTask, seed: int) -> str | None:
    """Say why a network may have been loaded wrongly, or return None if it performs its task."""
    trials = network.default_trials(task, seed, _TRIALS)
    outputs = network.run(trials, seed)
    value = trials.score(outputs)
    causes = (
        "the wrong activation; the wrong cue amplitude or missing biases; sums that the model "
        "does not divide by N; arrays in the wrong roles, or contexts in another order"
    )
    if isinstance(task, DecisionTask):
        if value >= _POOR_ACCURACY:
            return None
        symptom = f"its accuracy is {value:.2f}"
        if not np.isfinite(outputs).all():
            symptom = "its activity overflows"
        elif value <= 1 - _POOR_ACCURACY:
            causes = "output weights of the opposite sign"
        causes += "; trials with another timing or noise, which explain can take"
    else:
        assert isinstance(network, Network)
        assert trials.targets is not None
        if value <= _POOR_ERROR + _SAMPLING_MARGIN * _sampling_error(network, task):
            return None
        symptom = f"its relative squared error on stimuli in [-1, 1] is {value:.2g}"
        if np.sum((network.coupling - task.target) ** 2) <= _POOR_ERROR * np.sum(task.target**2):
            causes = f"stimuli beyond its linear range, for its couplings are right; {causes}"
        output, wanted = outputs.ravel(), trials.targets.ravel()
        if (output @ wanted) ** 2 > _MIN_SQUARED_COSINE * (output @ output) * (wanted @ wanted):
            symptom += f", though its output is about {output @ wanted / (wanted @ wanted):.3g} "
            symptom += "times the target"
    return f"The network as loaded does not perform the task: {symptom}. Likely causes: {causes}."


def _sampling_error(network: Network, task: Task) -> float:
    """Return the error expected from sampling the neurons, or 0 if they were not sampled."""
    if network.settings.get("source") not in ("maxent", "run_mcmc", "bayesian_posterior"):
        return 0.0
    sizes = (network.gains**2).sum(1) * (network.input_weights**2).sum(1)
    total = network.output_weights**2 @ sizes / network.neurons**2
    return float(total / (np.sum(task.target**2) or 1))


def redrawn(
    network: ContextNetwork, surrogate: Redraw, draws: int, seed: int
) -> list[ScoredNetwork]:
    """Return the original, followed by its surrogates and its Gaussian controls."""
    baselines: dict[str, Redraw] = {"surrogate": surrogate, "Gaussian control": gaussian_control}
    return [ScoredNetwork("original", 0, network)] + [
        ScoredNetwork(
            kind, draw, redraw(network, seeds.generator(seed, kind, draw).integers(2**63))
        )
        for kind, redraw in baselines.items()
        for draw in range(draws)
    ]


def performance_table(
    found: list[ScoredNetwork], task: Task | DecisionTask, seed: int
) -> pd.DataFrame:
    trials = found[0].network.default_trials(task, seed, _TRIALS)
    if not isinstance(task, DecisionTask):
        return score_table(found, (one.network.run(trials, seed) for one in found), trials)
    rnns = [_rank_one(one) for one in found]
    runs = integrate_together([rnn.as_rnn(task) for rnn in rnns], trials.inputs, seed)
    table = score_table(found, (run.output for run in runs), trials)
    return table.join(pd.DataFrame(_selection(rnn, task, seed) for rnn in rnns))


def _rank_one(scored: ScoredNetwork) -> RankOneRNN:
    assert isinstance(scored.network, RankOneRNN)  # no other kind is compared on a decision task
    return scored.network


def _selection(rnn: RankOneRNN, task: DecisionTask, seed: int) -> dict[str, float]:
    """Return the size of the effective coupling along the target, and orthogonal to it."""
    target = task.target_for(rnn.contexts, rnn.inputs)
    coupling = rnn.effective_coupling(task, seed=seed)
    along = np.sum(coupling * target) / np.sum(target**2)
    leak = np.linalg.norm(coupling - along * target) / np.linalg.norm(target)
    return {"cued_coupling": float(abs(along)), "leaked_coupling": float(leak)}


def psychometric_table(found: list[ScoredNetwork], task: DecisionTask, seed: int) -> pd.DataFrame:
    """Return the psychometric curves of the first network of each kind."""
    firsts = {one.kind: _rank_one(one) for one in found if one.draw == 0}
    curves = psychometric_curves(list(firsts.values()), task, seed=seed)
    tables = (table.assign(network=name) for name, table in zip(firsts, curves, strict=True))
    return pd.concat(tables, ignore_index=True)
