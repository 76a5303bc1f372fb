"""A network made ready for maximum entropy: in a standard form, of low rank, with probes.

Neurons are sorted, and m and n put in the basis of J's singular vectors, so that neither order nor
basis affects the result.
"""

from typing import NamedTuple

import numpy as np

from maxent_ppl.networks.interface import PlainNetwork
from maxent_ppl.networks.layer import Layer
from maxent_ppl.networks.rnn import RNN
from maxent_ppl.nulls.nonlinear.goals import Goal
from maxent_ppl.nulls.nonlinear.solve import require_solvable
from maxent_ppl.support import seeds
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.tasks.choices import Integers
from maxent_ppl.tasks.layouts import unpadded_steps
from maxent_ppl.tasks.repeats import distinct_inputs
from maxent_ppl.tasks.responses import Responses
from maxent_ppl.tasks.trials import Trials, loss

_LOW_RANK = 6  # up to here a network is its own core
_CORE_RANKS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32)
_CORE_LOSS = 0.01
_CORE_ERROR = 0.04  # of its outputs, against the network's
_MOST_TRIALS = 400  # in each part
_FEW_TRIALS = 80
_JITTER = 0.1


class Split(NamedTuple):
    """Trials that supply the core and the probes, and others on which everything is scored."""

    fitted: Trials
    held_out: Trials
    both: Trials

    @classmethod
    def of(cls, trials: Trials, seed: int) -> "Split":
        """Trials that repeat an input stay on one side."""
        numbers = distinct_inputs(trials)
        first = np.unique(numbers, return_index=True)[1]  # the first trial with each input
        if len(first) < 4:
            raise InputError(
                f"{len(trials)} trials with {len(first)} distinct inputs are too few to hold some "
                "out. Give at least 4 distinct inputs, and preferably a few hundred, as by adding "
                "the noise that the network was trained with."
            )
        order = seeds.generator(seed, "split").permutation(len(first))
        if len(first) < _FEW_TRIALS:  # blends of the fitted ones should cover those held out
            totals = trials.inputs[first].reshape(len(first), -1, trials.inputs.shape[-1]).sum(1)
            varied = totals[:, np.ptp(totals, axis=0) > 0]
            order = order[np.isin(order, [varied.argmin(0), varied.argmax(0)]).argsort(stable=True)]
        held = min(len(first) // (2 if len(first) >= 200 else 4), _MOST_TRIALS)
        held_out, fitted = (_showing(part, numbers) for part in (order[:held], order[held:]))
        return cls(trials[fitted], trials[held_out], trials[np.append(held_out, fitted)])


def _showing(inputs: Integers, numbers: Integers) -> Integers:
    """Some hundreds of the trials that show these inputs: one for each input, then the repeats."""
    by_input = np.argsort(numbers, stable=True)
    repeat = np.empty_like(numbers)
    repeat[by_input] = np.arange(len(numbers)) - np.searchsorted(
        numbers[by_input], numbers[by_input]
    )
    place = np.full(numbers.max() + 1, -1)
    place[inputs] = np.arange(len(inputs))
    order = np.lexsort([place[numbers], repeat])
    return order[place[numbers[order]] >= 0][:_MOST_TRIALS]


def standard_form(network: PlainNetwork) -> PlainNetwork:
    """The same network with its neurons sorted and the basis of m and n fixed.

    Rounding to float32, in which it is simulated anyway, makes that hold to the last bit.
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
    outputs, tried = network.run(trials, seed), {}
    original = trials.score(outputs)
    # A core that only just keeps the accuracy on these trials would lose it on others.
    imitation = trials.imitating(outputs)
    for candidate in _CORE_RANKS:
        own = cores(candidate).run(trials, seed)
        tried[candidate] = max(loss(trials.score(own), original, trials.measure), _CORE_LOSS)
        if tried[candidate] <= _CORE_LOSS + 1e-12 and imitation.relative_error(own) <= _CORE_ERROR:
            return cores(candidate)
    return cores(min(tried, key=tried.__getitem__))


def responses_of(core: PlainNetwork, trials: Trials, seed: int) -> Responses:
    """What the core's neurons compute on and around the states that the trials visit."""
    rng, layer = seeds.generator(seed, "probes"), core.as_layer()
    visited = core.probes(trials := _filled_in(trials, rng), seed)
    if trials.lengths is not None:
        visited = visited[unpadded_steps(trials.lengths, visited.shape[1])]
    visited = visited.reshape(-1, visited.shape[-1])
    count = 512 if core.rank <= 2 else 1024
    probes = _spread_out(visited, np.sqrt(layer.incoming_variance), count, rng)
    if core.rank:
        # Off the trajectories too, or a surrogate could follow them and yet be unstable.
        probes, spread = np.resize(probes, (count, probes.shape[1])), visited[:, : core.rank].std(0)
        probes[:, : core.rank] += _JITTER * spread * rng.standard_normal((count, core.rank))
    return Responses(probes, layer(probes), layer.activation)


def goal_of(core: PlainNetwork, responses: Responses) -> Goal:
    """These responses, at the core's variances."""
    own = core.as_layer()
    goal = Goal(responses, own.activation, own.incoming_variance**0.5, own.outgoing_variance**0.5)
    require_solvable(goal)
    return goal


def rank_step(rank: int) -> float:
    """The share of a core's rank that separates it from the next lower one that is tried."""
    return 1 - max((lower for lower in _CORE_RANKS if lower < rank), default=0) / rank


def _filled_in(trials: Trials, rng: np.random.Generator) -> Trials:
    """A few trials with blends of them, so that what holds for them carries over to others."""
    first = np.unique(distinct_inputs(trials), return_index=True)[1]
    if len(first) >= _FEW_TRIALS:
        return trials
    trials = trials[first]
    inputs, lengths = trials.inputs, trials.lengths
    pairs = rng.integers(len(inputs), size=(2, 2 * _FEW_TRIALS - len(inputs)))
    (one, other), shares = inputs[pairs], rng.random((pairs.shape[1], *[1] * (inputs.ndim - 1)))
    return Trials(
        np.vstack([inputs, one + shares * (other - one)]),
        lengths=None if lengths is None else np.append(lengths, lengths[pairs].max(0)),
        time_first=False,
        settings=trials.settings,
    )


def _spread_out(states: Floats, scale: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Half at random, and half far from the others, so that brief events are probed too."""
    states = states[rng.permutation(len(states))[: 8 * count]]
    points = (states * scale).astype(np.float32)
    sizes, chosen = np.square(points).sum(1), list(range(min(count // 2, len(states))))
    distances = (sizes[chosen] - 2 * points @ points[chosen].T).min(1) + sizes
    while len(chosen) < min(count, len(states)):
        chosen.append(furthest := int(distances.argmax()))
        distances = np.minimum(distances, np.square(points - points[furthest]).sum(1))
    return states[chosen]
