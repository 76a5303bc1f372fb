"""The information that the analysis finds in a network whose weights have been shuffled.

It is not 0. A finite network's function is partly the accident of its neurons, and a core is
correlated with the activity that chose it, even if the recurrent matrix is pure noise.
"""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from maxent_ppl.networks.interface import PlainNetwork
from maxent_ppl.networks.layer import Layer
from maxent_ppl.nulls.nonlinear.distribution import NonlinearMaxEnt
from maxent_ppl.nulls.nonlinear.solver.search import Search
from maxent_ppl.nulls.nonlinear.solver.verify import rough_information
from maxent_ppl.support import seeds
from maxent_ppl.support.errors import ConvergenceError, InputError, NoSolutionError
from maxent_ppl.tasks.trials import Trials

from .evidence import FEWEST_SHUFFLES, baseline_of
from .ladder import tighten
from .subject import core_of, goal_of, responses_of

_SHUFFLES = 5
_PLAIN = 10  # errors of the baseline, beyond which more shuffles could not change the verdict
_PARTICLES = 2048


def shuffled(network: PlainNetwork, rng: np.random.Generator) -> PlainNetwork:
    """Each column of weights dealt out to the neurons anew, independently of the others.

    At full rank every neuron so keeps its outgoing connections' values, and with them Dale's law,
    and its connection to itself. At low rank the columns are those of m and n.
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
    tick: Callable[[float], object],
) -> pd.DataFrame:
    """A row for each shuffle, at this rank and the tolerance of `maxent`."""
    rng, rows = seeds.generator(seed, "shuffles"), []
    for _ in range(_SHUFFLES):
        other, own_seed = shuffled(network, rng), int(rng.integers(2**63))
        try:
            with np.errstate(over="ignore", invalid="ignore"):  # shuffles can be unstable
                core = core_of(other, trials, own_seed, rank or None)
                goal = goal_of(core, responses_of(core, trials, own_seed))
            search = Search(goal, own_seed, _PARTICLES, tick=tick)
            tighten(search, maxent.tolerance)
            rows.append((*map(float, rough_information(search.fit)), ""))
        except (InputError, ConvergenceError, NoSolutionError) as error:
            rows.append((math.nan, math.nan, str(error)))
        table = pd.DataFrame(rows, columns=["information", "error", "failure"])
        mean, spread = baseline_of(table)
        hopeless = table["information"].isna().sum() > _SHUFFLES - FEWEST_SHUFFLES
        if hopeless or abs(maxent.information - mean) > _PLAIN * spread:
            break
    return table.rename_axis("shuffle")
