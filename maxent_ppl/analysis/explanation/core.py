"""The core of a network: a low-rank network that performs as it does, in a standard form.

Neurons are sorted, and m and n are put in the basis of the recurrent matrix's singular vectors, so
that neither the neurons' order nor the basis affects the result.
"""

import numpy as np

from maxent_ppl.networks.interface import PlainNetwork
from maxent_ppl.networks.layer import Layer
from maxent_ppl.networks.rnn import RNN
from maxent_ppl.tasks.trials import Trials, worse_by

from .evidence import CLOSE

_LOW_RANK = 6  # up to this rank, a network is its own core
_CORE_RANKS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32)
_MAX_SHORTFALL = 0.01  # of a core's score, against the network's
_MAX_OUTPUT_ERROR = 0.04  # the relative squared error of a core's outputs, against the network's
# Of the published networks, every core with at most 10 neurons for each unit of its rank failed the
# checks, and every core with 32 or more passed them.
_MIN_NEURONS_PER_RANK = 16


def standard_form(network: PlainNetwork) -> PlainNetwork:
    """The same network with its neurons sorted and the basis of m and n fixed.

    The weights are rounded to float32, in which they are simulated anyway, so that networks which
    differ only in order or basis come out equal to the last bit.
    """
    if isinstance(network, RNN) and network.m is None:
        J = network.recurrent
        order = np.lexsort([np.abs(J).max(1), *network.output_weights.T, *network.input_weights.T])
        rows = {n: a[order] for n, a in network.weights.items() if n != "output_biases"}
        return network.replace(**rows | {"recurrent": J[np.ix_(order, order)]})
    layer = network.as_layer()
    x, w = layer.incoming.astype(np.float32), layer.outgoing.astype(np.float32)
    order = np.lexsort([*w.T, *x.T])
    standard = network.with_neurons(Layer(x[order], w[order], layer.activation), network.settings)
    if isinstance(standard, RNN) and (rank := standard.rank):
        solved = {n: getattr(standard, n) for n in ("output_weights", "initial_state")}
        rounded = {n: np.float32(value) for n, value in solved.items() if value is not None}
        return standard.replace(m=x[order, :rank], n=w[order, :rank], **rounded)
    return standard


def core_of(
    network: PlainNetwork, trials: Trials, seed: int, rank: int | None = None
) -> PlainNetwork:
    """The core of the lowest rank that performs as well as the network, or else the best one."""
    if network.rank <= (rank or _LOW_RANK) or not isinstance(network, RNN):
        return network
    cores = network.cores(trials, seed)
    if rank is not None:
        return cores(rank)
    outputs, shortfalls = network.run(trials, seed), {}
    original = trials.score(outputs)
    # A core that only just keeps the accuracy on these trials would lose it on others.
    imitation = trials.imitating(outputs)
    for candidate in _CORE_RANKS:
        own = cores(candidate).run(trials, seed)
        shortfall = worse_by(trials.score(own), original, trials.measure)
        shortfalls[candidate] = max(shortfall, _MAX_SHORTFALL)  # so that the lowest rank wins ties
        if (
            shortfall <= _MAX_SHORTFALL + 1e-12
            and imitation.relative_error(own) <= _MAX_OUTPUT_ERROR
        ):
            return cores(candidate)
    return cores(min(shortfalls, key=shortfalls.__getitem__))


def doubt_about_core(
    core: PlainNetwork, measure: str, *, core_score: float, network_score: float
) -> str | None:
    """Why a core that was cut from a larger network is unlikely to explain it, if that is so.

    Both reasons are known before the fit, which is slowest in just these cases.
    """
    if worse_by(core_score, network_score, measure) > CLOSE + 1e-12:
        reason = (
            f"its {measure.replace('_', ' ')} is {core_score:.2f}, where the network's is "
            f"{network_score:.2f}"
        )
    elif core.rank > _LOW_RANK and core.neurons < _MIN_NEURONS_PER_RANK * core.rank:
        reason = f"{core.neurons} neurons are too few for a fit with that many dimensions"
    else:
        return None
    return (
        f"A core of rank {core.rank} is unlikely to describe this network: {reason}. The fit will "
        "go on, but it can take minutes and will probably not be ok. Use sample_ensemble, which "
        "needs no core."
    )


def rank_step(rank: int) -> float:
    """The gap between this rank and the next lower one that is tried, as a fraction of it."""
    return 1 - max((lower for lower in _CORE_RANKS if lower < rank), default=0) / rank
