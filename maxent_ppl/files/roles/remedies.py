"""One search for options under which a network does its task, from one reading of it or many."""

import itertools
import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from maxent_ppl.networks.layer import Layer
from maxent_ppl.networks.rnn import RNN
from maxent_ppl.support import seeds
from maxent_ppl.support.activations import ACTIVATIONS
from maxent_ppl.tasks.trials import Trials

# A shortfall is 0 for a perfect score and 1 at chance. With two answers, 0.4 is an accuracy of
# 0.8, which lies above the 0.75 of a network that ignores its context.
_PASSING = {"accuracy": 0.4, "relative_error": 0.25}
_CONVINCING = 0.1  # ends the search
_BETTER = 0.05  # what one more change must gain
_CLOSE, _EXACT = 0.1, 1e-3  # relative squared errors
_SCREENED, _CONFIRMED, _FINALISTS = 32, 400, 3  # trials, trials, and variants of each size
_BUDGET = 6e8  # updates of one neuron, which take some seconds
_TERM = re.compile(r"\s*((?:\[[^\]]*\]|[^,+])+)")  # of a selection's sums and lists

Changes = dict[str, dict[str, Any]]  # each in words, with the arguments of `read_network` for it


class Remedy(NamedTuple):
    """How a network fares under some changes, with its readout multiplied by `gain`."""

    shortfall: float
    error: float
    score: float
    network: Any
    changes: Changes
    gain: float = 1

    def beats(self, other: "Remedy") -> bool:
        """By a clearly better score or, at much the same one, by outputs that meet the targets."""
        gain = other.shortfall - self.shortfall
        return gain > _BETTER or (gain > -_BETTER / 2 and self.error < min(_CLOSE, other.error / 2))


def shortfall(score: float, trials: Trials) -> float:
    """How far a score is from perfect, as a share of how far chance is."""
    chance = trials.chance
    if trials.measure == "accuracy":
        return (1 - score) / (1 - chance or 1)
    return score / (chance if chance > 1e-12 else 1)


def does_task(score: float, trials: Trials) -> bool:
    """Whether this score on these trials is far enough from chance."""
    return shortfall(score, trials) <= _PASSING[trials.measure] + 1e-12


def options_for(changes: Changes) -> dict[str, Any]:
    return dict(sorted(pair for options in changes.values() for pair in options.items()))


def find_remedy(
    readings: Iterable[Any], trials: Trials, seed: seeds.Seed = 0, fixed: Collection[str] = ()
) -> Remedy | None:
    """The reading that does the task best, with the fewest changes. `fixed` options stay."""
    found = []
    for number, network in enumerate(readings, 1):
        if remedy := _search(network, trials, seed, fixed, _BUDGET / number):
            found.append(remedy)
            if remedy.shortfall <= _CONVINCING:
                break
    return min(found, key=lambda remedy: remedy.shortfall, default=None)


def _search(
    read: Any, trials: Trials, seed: seeds.Seed, fixed: Collection[str], budget: float
) -> Remedy | None:
    if (network := read.as_general(trials)) is None:
        score = read.score(trials)
        return (
            Remedy(shortfall(score, trials), 0, score, read, {})
            if does_task(score, trials)
            else None
        )
    order = seeds.generator(seed, "screening").permutation(len(trials))
    few, many = trials[order[:_SCREENED]], trials[np.sort(order[:_CONFIRMED])]
    variants = sorted(_variants(network, fixed), key=len)[
        : max(int(budget / _cost(network, few)), 8)
    ]
    offset = 0 if network.output_biases is None else network.output_biases
    rewired = cache(lambda *how: _rewired(network, *how))  # a new matrix is searched for its rank

    def tried(changes: Changes, part: Trials, gains: dict[float, Changes]) -> Iterable[Remedy]:
        """Other readouts need no new simulation."""
        options = options_for(changes)
        variant = rewired(options.get("divided_by_n"), bool(options.keys() & {"m", "neuron_axis"}))
        plain = {
            k: options[k] for k in options.keys() & {"activation", "form", "readout", "step_size"}
        }
        variant = (
            variant.replace(**plain) if isinstance(variant, RNN) else replace(variant, **plain)
        )
        sums = variant.run(part, seed) - offset
        for gain, more in gains.items():
            score, error = part.score(outputs := gain * sums + offset), part.relative_error(outputs)
            yield Remedy(shortfall(score, trials), error, score, read, changes | more, gain)

    screened: list[Remedy] = []
    best: Remedy | None = None
    for size in range(len(variants[-1]) + 2):
        for changes in (changes for changes in variants if len(changes) == size):
            screened += tried(changes, few, _gains(network))
        passing = [r for r in screened if len(r.changes) == size and does_task(r.score, trials)]
        for finalist in sorted(passing, key=lambda r: r[:2])[:_FINALISTS]:
            (result,) = tried(finalist.changes, many, {finalist.gain: {}})
            if does_task(result.score, trials) and (best is None or result.beats(best)):
                best = result
        # The right answers can come from the wrong settings, so look one change further.
        if (
            best
            and best.shortfall <= _CONVINCING
            and (best.error < _EXACT or size > len(best.changes))
        ):
            break
    return best


def _variants(network: RNN | Layer, fixed: Collection[str]) -> list[Changes]:
    """Every combination of changes to the dynamics, the likelier ones first."""
    read = network.settings

    def others(name: str, values: Iterable[Any]) -> Changes:
        words = f"the {name.replace('_', ' ')}"
        return {f"{words} {x!r}": {name: x} for x in values if np.any(x != getattr(network, name))}

    sums = {"multiplied": False, "divided": True}.items()
    groups: list[Changes] = [
        {
            f"every sum over neurons {how} by N": {"divided_by_n": divided}
            for how, divided in sums
            if divided is not read.get("divided_by_n")
        }
    ]
    if isinstance(network, RNN):
        turned = {"neuron_axis": 1 - (read.get("neuron_axis") or 0)}
        turned = {"m": read["n"], "n": read["m"]} if "m" in read and "n" in read else turned
        readouts = others("readout", ("rates", "state") * (network.form == "current"))
        groups += [{"the recurrent matrix transposed": turned}]
        groups += [
            others("form", ("current", "rate")) | readouts,
            others("step_size", (0.1, 0.2, 1.0)),
        ]
    variants: list[Changes] = [{}]
    for group in (*groups, others("activation", ACTIVATIONS)):
        free = [{words: new} for words, new in group.items() if new.keys().isdisjoint(fixed)]
        variants += [old | new for new, old in itertools.product(free, variants)]
    return variants


def _gains(network: RNN | Layer) -> dict[float, Changes]:
    """Factors on the readout. A layer has no other sum, so its variants cover the scale."""
    N, readout = network.neurons, network.settings.get("output_weights", "output_weights")
    factors: dict[float, str] = {-1: "the sign of the readout reversed"}
    if isinstance(network, RNN):
        factors |= {N: "the readout multiplied by N", 1 / N: "the readout divided by N"}
    gains: dict[float, Changes] = {1: {}}
    for factor, words in factors.items():
        gains.setdefault(
            factor, {words: {"output_weights": _TERM.sub(rf"{factor:.9g}*\1", readout)}}
        )
    return gains


def _rewired(network: RNN | Layer, divided: bool | None, transposed: bool) -> RNN | Layer:
    sums = {None: 1, True: 1 / network.neurons, False: network.neurons}[divided]
    if isinstance(network, Layer):
        return replace(network, outgoing=sums * network.outgoing)
    if network.m is None or network.n is None:
        wiring = {"recurrent": sums * (network.recurrent.T if transposed else network.recurrent)}
    else:
        m, n = (network.n, network.m) if transposed else (network.m, network.n)
        wiring = {"m": m, "n": sums * n}
    return network.replace(output_weights=sums * network.output_weights, **wiring)


def _cost(network: RNN | Layer, trials: Trials) -> float:
    """Of one variant on these trials, in updates of one neuron."""
    N, steps = network.neurons, trials.inputs[0].size // trials.inputs.shape[-1]
    if network.rank < N:
        return steps * (3000 + len(trials) * N)
    return steps * (3000 + len(trials) * N * (1 + N / 200)) + 10 * N**2
