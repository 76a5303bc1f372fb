"""A cheap search among the conventions that files leave unsaid, for those that do the task."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from maxent_ppl.networks.layer import Layer
from maxent_ppl.networks.rnn import RNN
from maxent_ppl.support import seeds
from maxent_ppl.support.activations import ACTIVATIONS
from maxent_ppl.support.checks import Floats
from maxent_ppl.tasks.trials import Trials

# A shortfall is 0 for a perfect score and 1 at chance. With two answers, 0.4 is an accuracy of
# 0.8, which lies above the 0.75 of a network that ignores its context.
_PASSING = {"accuracy": 0.4, "relative_error": 0.25}
CONVINCING = 0.1  # ends the search
_BETTER = 0.05  # what one more change must gain
_CLOSE, _EXACT = 0.1, 1e-3  # relative squared errors
_SCREENED, _CONFIRMED, _FINALISTS = 32, 400, 3  # trials, trials, and variants of each size
_BUDGET = 6e8  # updates of one neuron, which take some seconds
_STEP_SIZES = (0.1, 0.2, 1.0)

Changes = dict[str, Any]


class Remedy(NamedTuple):
    """Changes under which a network does its task, and its score under them.

    The keys are ``transposed``; ``sums``, a factor on every sum over neurons; ``output``, a factor
    on the readout alone; and the constructor's ``form``, ``readout``, ``activation`` and
    ``step_size``.
    """

    changes: Changes
    score: float


def shortfall(score: float, trials: Trials) -> float:
    """How far a score is from perfect, as a share of how far chance is."""
    chance = trials.chance
    if trials.measure == "accuracy":
        return (1 - score) / (1 - chance or 1)
    return score / (chance if chance > 1e-12 else 1)


def does_task(score: float, trials: Trials) -> bool:
    """Whether this score on these trials is far enough from chance."""
    return shortfall(score, trials) <= _PASSING[trials.measure] + 1e-12


def find_remedy(
    network: RNN | Layer,
    trials: Trials,
    seed: seeds.Seed = 0,
    fixed: frozenset[str] = frozenset(),
    effort: float = 1.0,
) -> Remedy | None:
    """The fewest changes, perhaps none, that do the task well. Keys in `fixed` are left alone."""
    order = seeds.generator(seed, "screening").permutation(len(trials))
    few, many = trials[order[:_SCREENED]], trials[np.sort(order[:_CONFIRMED])]
    affordable = max(int(effort * _BUDGET / _cost(network, few)), 8)
    variants = sorted(_variants(network, fixed), key=len)[:affordable]
    screened: list[_Result] = []
    best: _Result | None = None
    for size in range(len(variants[-1]) + 2):
        for changes in (changes for changes in variants if len(changes) == size):
            outputs = changed(network, changes).run(few, seed)
            for scale, scaled in _rescaled(network, outputs, "output" in fixed):
                screened.append(_result(changes | scale, few, scaled, trials))
        passing = [r for r in screened if len(r.changes) == size and does_task(r.score, trials)]
        confirmed = [
            _result(changes, many, changed(network, changes).run(many, seed), trials)
            for *_, changes in sorted(passing, key=lambda r: r[:2])[:_FINALISTS]
        ]
        for result in confirmed:
            if does_task(result.score, trials) and (best is None or result.beats(best)):
                best = result
        # The right answers can come from the wrong settings, so look one change further.
        if (
            best
            and best.shortfall <= CONVINCING
            and (best.error < _EXACT or size > len(best.changes))
        ):
            break
    return best and Remedy(best.changes, best.score)


class _Result(NamedTuple):
    shortfall: float
    error: float
    score: float
    changes: Changes

    def beats(self, other: "_Result") -> bool:
        """By a clearly better score or, at much the same one, by outputs that meet the targets."""
        gain = other.shortfall - self.shortfall
        return gain > _BETTER or (gain > -_BETTER / 2 and self.error < min(_CLOSE, other.error / 2))


def _result(changes: Changes, part: Trials, outputs: Floats, whole: Trials) -> _Result:
    score = part.score(outputs)
    return _Result(shortfall(score, whole), part.relative_error(outputs), score, changes)


def changed(network: RNN | Layer, changes: Changes) -> RNN | Layer:
    """The network under these changes; see `Remedy`."""
    options = dict(changes)
    sums, transposed = options.pop("sums", 1), options.pop("transposed", False)
    scale = sums * options.pop("output", 1)
    if isinstance(network, Layer):
        return replace(network, outgoing=scale * network.outgoing, **options)
    if network.m is None or network.n is None:
        options["recurrent"] = sums * (network.recurrent.T if transposed else network.recurrent)
    else:
        m, n = (network.n, network.m) if transposed else (network.m, network.n)
        options |= {"m": m, "n": sums * n}
    return network.replace(output_weights=scale * network.output_weights, **options)


def _variants(network: RNN | Layer, fixed: frozenset[str]) -> list[Changes]:
    """Every combination of changes to the dynamics, the likelier ones first."""
    N, divided = network.neurons, network.settings.get("divided_by_n")
    groups: list[list[Changes]] = [
        [{"sums": N}] * (divided is not False) + [{"sums": 1 / N}] * (divided is not True)
    ]
    if isinstance(network, RNN):
        dynamics = [{"form": "rate" if network.form == "current" else "current"}]
        if network.form == "current":
            dynamics.append({"readout": "state" if network.readout == "rates" else "rates"})
        steps = [{"step_size": step} for step in _STEP_SIZES if step != network.step_size]
        groups += [[{"transposed": True}], [*dynamics], [*steps]]
    groups.append([{"activation": name} for name in ACTIVATIONS if name != network.activation])
    groups = [[{}, *(one for one in group if fixed.isdisjoint(one))] for group in groups]
    combinations = itertools.product(*reversed(groups))
    return [{k: v for one in reversed(chosen) for k, v in one.items()} for chosen in combinations]


def _rescaled(network: RNN | Layer, outputs: Floats, fixed: bool) -> list[tuple[Changes, Floats]]:
    """The outputs under other readouts, which need no new simulation."""
    offset = 0 if network.output_biases is None else network.output_biases
    # A layer has no other sum, so `sums` already covers the readout's scale.
    scales = (network.neurons, 1 / network.neurons) if isinstance(network, RNN) else ()
    factors = () if fixed else (-1, *scales)
    return [({}, outputs), *(({"output": c}, c * (outputs - offset) + offset) for c in factors)]


def _cost(network: RNN | Layer, trials: Trials) -> float:
    """Of one variant on these trials, in updates of one neuron."""
    N, steps = network.neurons, trials.inputs[0].size // trials.inputs.shape[-1]
    if network.rank < N:
        return steps * (3000 + len(trials) * N)
    return steps * (3000 + len(trials) * N * (1 + N / 200)) + 10 * N**2
