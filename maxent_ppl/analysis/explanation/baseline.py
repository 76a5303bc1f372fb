"""Quick repeats of the fit, which give the information a baseline and an error.

Even shuffled weights have information. A finite network's function is partly an accident of its
particular neurons. And a core is correlated with the activity that was used to choose it, even if
the recurrent matrix is pure noise.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from maxent_ppl.networks.interface import PlainNetwork
from maxent_ppl.networks.layer import Layer
from maxent_ppl.nulls.nonlinear.distribution import NonlinearMaxEnt
from maxent_ppl.nulls.nonlinear.search import Search
from maxent_ppl.nulls.nonlinear.solver.verify import rough_information
from maxent_ppl.support import limits, seeds
from maxent_ppl.support.errors import ConvergenceError, InputError, NoSolutionError
from maxent_ppl.tasks.trials import Trials

from .core import core_of, rank_step
from .evidence import MIN_SHUFFLES, baseline_of
from .probes import goal_of, responses_of
from .tolerance_search import tighten

_SHUFFLES = 5
_DECISIVE_GAP = 10  # errors of the baseline; beyond it, more shuffles could not change the verdict
_RESAMPLES = 3
_PARTICLES = 2048


class _Refit(NamedTuple):
    """The information of a repeated fit and its error; or NaN for both, and the reason."""

    information: float
    error: float
    failure: str


def shuffled(network: PlainNetwork, rng: np.random.Generator) -> PlainNetwork:
    """Permute each column of weights over the neurons, independently of the other columns.

    At full rank, every neuron keeps the values of its outgoing connections, and so obeys Dale's law
    if it did. It also keeps its connection to itself. At low rank the columns are those of m and n.
    """
    if "recurrent" not in network.weights or network.rank < network.neurons:
        layer = network.as_layer()
        x, w = (rng.permuted(part, axis=0) for part in (layer.incoming, layer.outgoing))
        return network.with_neurons(Layer(x, w, layer.activation))
    weights = {
        name: values if name in ("recurrent", "output_biases") else rng.permuted(values, axis=0)
        for name, values in network.weights.items()
    }
    senders, others = weights["recurrent"].T.copy(), ~np.eye(network.neurons, dtype=bool)
    senders[others] = rng.permuted(senders[others].reshape(len(senders), -1), axis=1).ravel()
    return network.with_weights(weights | {"recurrent": senders.T})


def baseline_table(
    network: PlainNetwork,
    rank: int,
    maxent: NonlinearMaxEnt,
    trials: Trials,
    seed: int,
) -> pd.DataFrame:
    """The information of each shuffled copy, at this rank and at the tolerance of `maxent`."""
    rng, rows = seeds.generator(seed, "shuffles"), []
    for _ in range(_SHUFFLES):
        rows.append(_refitted(shuffled(network, rng), rank, maxent.tolerance, trials, rng))
        table = pd.DataFrame(rows)
        mean, spread = baseline_of(table, network.neurons)
        hopeless = table["information"].isna().sum() > _SHUFFLES - MIN_SHUFFLES
        if hopeless or abs(maxent.information - mean) > _DECISIVE_GAP * spread:
            break
    return table.rename_axis("shuffle")


def core_error(
    network: PlainNetwork, rank: int, maxent: NonlinearMaxEnt, trials: Trials, seed: int
) -> float:
    """The typical change in the information when the core comes from resampled trials."""
    rng = seeds.generator(seed, "resampled trials")
    found = [
        _refitted(network, rank, maxent.tolerance, trials[rows], rng).information
        for rows in rng.integers(len(trials), size=(_RESAMPLES, len(trials)))
    ]
    squares = [(value - maxent.information) ** 2 for value in found if math.isfinite(value)]
    return math.sqrt(np.mean(squares)) if squares else rank_step(rank) * maxent.information


def _refitted(
    network: PlainNetwork, rank: int, tolerance: float, trials: Trials, rng: np.random.Generator
) -> _Refit:
    seed = int(rng.integers(2**63))
    try:
        with np.errstate(over="ignore", invalid="ignore"):  # shuffles can be unstable
            core = core_of(network, trials, seed, rank or None)
            goal = goal_of(core, responses_of(core, trials, seed))
        tighten(search := Search(goal, seed, _PARTICLES), tolerance)
    except (InputError, ConvergenceError, NoSolutionError) as failure:
        if limits.ran_out_of_memory(failure):  # a saved result would lack its baseline for good
            raise
        return _Refit(math.nan, math.nan, str(failure))
    value, error = rough_information(search.fit)
    return _Refit(float(value), float(error), "")
