"""One search for options under which a network does its task, from one reading of it or many.

Candidates are ranked by their loss on 32 trials, or 400 for a feed-forward network; outputs that
are far from their targets, such as logits, are first brought to their best scale. Each departure
from the usual must lower the loss by a factor of 1.3. Losses within a factor of 3 are near ties.
For a network that was read and fails its trials, the remedy offered is the near tie with the fewest
changes.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from maxent_ppl.networks.layer import Layer
from maxent_ppl.networks.rnn import RNN
from maxent_ppl.support import seeds
from maxent_ppl.support.activations import ACTIVATIONS
from maxent_ppl.support.checks import Floats
from maxent_ppl.tasks.losses import aligned, log_softmax
from maxent_ppl.tasks.trials import Trials

from .selection import scaled

# A shortfall is 0 for a perfect score and 1 at chance. With two answers, 0.4 is an accuracy of
# 0.8, which lies above the 0.75 of a network that ignores its context.
_PASSING = {"accuracy": 0.4, "relative_error": 0.25}
_LEAST_CHANCE = 0.2  # of the error of a constant output
_CONVINCING = 0.1  # a shortfall that can end the search
_CLOSE, _EXACT = 0.25, 1e-9  # relative squared errors
_TOLL = 1.3  # the factor by which one more change must lower the loss
_NEAR = 3.0  # losses within this factor are near ties
_FLOOR = 0.02  # added to losses that vanish for any network that gives the right answers
_SCREENED, _CONFIRMED, _FINALISTS, _TIES = 32, 400, 3, 8  # trials, trials, and two of candidates
_FEWEST = 120  # candidates, since the right answers can come from the wrong settings
_BUDGET = 1e9  # updates of one neuron, which take some seconds
_DYNAMICS = ("activation", "form", "readout", "step_size")
_WIRING = ("divided_by_n", "neuron_axis", "m", "output_weights", "form", "readout")


class Change(NamedTuple):
    """One departure from a reading: in words, and as arguments of `read_network`."""

    words: str
    options: tuple[tuple[str, Any], ...]


class Remedy(NamedTuple):
    """How a reading fares under some changes, with its readout multiplied by `gain`.

    `grade` is 0 if its outputs meet the targets, 1 if they only give the right answers, and 2 if
    it fails. `loss` is on a scale that suits the grade, and `departures` counts against it.
    """

    grade: int
    loss: float
    departures: float
    score: float
    reading: int
    changes: frozenset[Change]
    gain: float

    @property
    def rank(self) -> tuple[int, float]:
        return self.grade, self.loss * _TOLL**self.departures

    @property
    def options(self) -> dict[str, Any]:
        return dict(sorted(pair for change in self.changes for pair in change.options))


def shortfall(score: float, trials: Trials) -> float:
    """How far a score is from perfect, as a share of how far chance is."""
    chance = trials.chance
    if trials.measure == "accuracy":
        return (1 - score) / (1 - chance or 1)
    # Where time alone nearly fixes the targets, as in making a pattern, no network beats chance.
    chance = max(chance, _LEAST_CHANCE * trials.constant_error)
    return score / (chance if chance > 1e-12 else 1)


def does_task(score: float, trials: Trials) -> bool:
    """Whether this score on these trials is far enough from chance."""
    return shortfall(score, trials) <= _PASSING[trials.measure] + 1e-12


def find_remedies(
    readings: Sequence[Any],
    trials: Trials,
    seed: seeds.Seed = 0,
    fixed: Collection[str] = (),
    *,
    simplest: bool = False,
) -> list[Remedy]:
    """The way of lowest loss to do the task, then its near ties and its other step sizes.

    The best candidate so far is changed in one respect at a time, but for the `fixed` options.
    With `simplest`, the near tie of fewest changes comes first.
    """
    order = seeds.generator(seed, "screening").permutation(len(trials))
    many = trials[np.sort(order[:_CONFIRMED])]
    few = trials[order[:_SCREENED]] if trials.inputs.ndim == 3 else many
    if not np.nan_to_num(np.asarray(few.targets)).any():  # no error is relative to these
        few = many
    spaces = [_Variants(read, trials, seed, fixed) for read in readings]
    tried: dict[tuple[int, frozenset[Change]], Remedy] = {}
    every: list[Remedy] = []

    def attempt(
        number: int,
        changes: frozenset[Change],
        part: Trials,
        gains: Mapping[float, Collection[Change]],
    ) -> Remedy:
        """Other readouts need no new simulation."""
        sums, offset = spaces[number].run(changes, part)
        results = []
        for gain, more in gains.items():
            grade, loss, score = _judged(gain * sums + offset, part, trials)
            departures = len(changes) + len(more) + math.log2(number + 1)
            results.append(
                Remedy(grade, loss, departures, score, number, changes.union(more), gain)
            )
        every.extend(results)
        return min(results, key=lambda result: result.rank)

    waiting = [(number, frozenset[Change]()) for number in range(len(spaces))]
    expanded, spent = set(), 0.0
    while waiting and (spent < _BUDGET or len(tried) < 8):
        number, changes = key = waiting.pop(0)
        tried[key] = attempt(number, changes, few, spaces[number].gains)
        spent += spaces[number].cost(few)
        ranked = sorted(tried, key=lambda key: tried[key].rank)
        best = tried[ranked[0]]
        if best.grade == 0 and best.loss <= _EXACT:
            ranked = ranked[:1]
        elif len(tried) >= _FEWEST and shortfall(best.score, trials) <= _CONVINCING:
            ranked = ranked[:_FINALISTS]
        for number, changes in ranked:
            if not waiting and (number, changes) not in expanded:
                expanded.add((number, changes))
                nearby = ((number, other) for other in spaces[number].around(changes))
                waiting = [key for key in nearby if key not in tried]

    passing = sorted((r for r in tried.values() if r.grade < 2), key=lambda result: result.rank)
    if simplest:
        passing = list(dict.fromkeys([*_simplest_first(every), *passing]))
    for index, best in enumerate(passing[:_FINALISTS]):
        score = attempt(best.reading, best.changes, many, {best.gain: ()}).score
        if does_task(score, trials):
            alike = [r for r in passing[index + 1 :] if r.grade == best.grade]
            near = [r for r in alike if r.loss < _NEAR * best.loss]
            near = sorted(near, key=lambda r: len(_differences(r, best)))[:_TIES]
            # Faster neurons often have a lower loss than those that were trained.
            paces = [r for r in alike if r not in near and _differences(r, best) == {"step_size"}]
            return [best._replace(score=score), *near, *paces]
    return []


def _simplest_first(remedies: Sequence[Remedy]) -> list[Remedy]:
    """Those that do the task about as well as any, from the fewest changes up."""
    lowest = [min((r.loss for r in remedies if r.grade == g), default=math.inf) for g in (0, 1)]
    # Each change is another chance that the outputs meet the targets by the luck of their scale.
    earned = any(r.grade == 0 and r.loss * _NEAR**r.departures < _CLOSE for r in remedies)
    grades = (0,) if earned else (0, 1)
    near = [r for r in remedies if r.grade in grades and r.loss < _NEAR * lowest[r.grade]]
    return sorted(near, key=lambda remedy: (remedy.departures, remedy.rank))


def _differences(one: Remedy, other: Remedy) -> set[str]:
    names = {name for change in one.changes ^ other.changes for name, _ in change.options}
    return names if one.reading == other.reading else names | {"roles"}


def _judged(outputs: Floats, part: Trials, whole: Trials) -> tuple[int, float, float]:
    """The grade, the loss and the score. The score alone is too coarse to rank by."""
    score = part.score(outputs)
    missed = shortfall(score, whole)
    if not does_task(score, whole):
        return 2, min(missed, 1), score
    error = part.relative_error(outputs)
    if whole.measure != "accuracy" or (part.labels is None and error < _CLOSE):
        return 0, max(error, _EXACT), score
    return 1, _unscaled_loss(outputs, part) + missed + _FLOOR, score


def _unscaled_loss(outputs: Floats, trials: Trials) -> float:
    """The loss at the outputs' best scale, as a share of chance's. Else the loudest would win."""
    assert trials.targets is not None
    scored = ~np.isnan(trials.targets).any(-1)
    y, given = trials.targets[scored], aligned(outputs, trials.loss_terms())[scored]
    if not y.size or not np.isfinite(given).all():
        return 1
    if y.shape == given.shape and y.shape[1] > 1 and y.min() >= 0 and y.any(1).all():  # logits
        logits, right = given / (given.std(1).mean() or 1), y.argmax(1)[:, None]
        scales = 2.0 ** np.arange(-1, 6)
        chances = (np.take_along_axis(log_softmax(c * logits), right, 1).mean() for c in scales)
        return float(-max(chances) / math.log(y.shape[1]))
    if y.shape != given.shape:
        return 0
    y, given = y - y.mean(), given - given.mean()
    return float(1 - np.vdot(y, given) ** 2 / (np.vdot(y, y) * np.vdot(given, given) or 1))


class _Variants:
    """The changes that one reading allows, and its outputs under them."""

    def __init__(self, read: Any, trials: Trials, seed: seeds.Seed, fixed: Collection[str]) -> None:
        self.read, self.general, self.seed = read, read.as_general(trials), seed
        self.rewired = cache(self._rewired)  # since each new matrix is searched for its rank
        self.groups: list[list[Change]] = []
        self.gains: dict[float, Collection[Change]] = {1: ()}
        if self.general is None:
            return
        if "layers" in read.settings:  # a library's layers leave far less open
            fixed = {*fixed, *_WIRING, *["activation"] * ("activation" not in read.settings)}
        self.groups = [
            [
                change
                for change in group
                if dict(change.options).keys().isdisjoint(set(fixed) - {"m", "n", "initial_state"})
            ]
            for group in _changes(self.general, read.settings)
        ]
        N, readout = self.general.neurons, read.settings.get("output_weights", "output_weights")
        factors: dict[float, str] = {-1: "the sign of the readout reversed"}
        if isinstance(self.general, RNN):  # a layer has no other sum, so its changes cover these
            factors |= {N: "the readout multiplied by N", 1 / N: "the readout divided by N"}
        for factor, words in factors.items() if "output_weights" not in fixed else ():
            self.gains.setdefault(factor, [_change(words, output_weights=scaled(readout, factor))])

    def around(self, changes: frozenset[Change]) -> Iterable[frozenset[Change]]:
        for group in self.groups:
            yield (others := changes.difference(group))
            yield from (others | {change} for change in group)

    def run(self, changes: Iterable[Change], trials: Trials) -> tuple[Floats, Any]:
        """The outputs less their biases, and those biases."""
        if self.general is None:
            return self.read.run(trials, self.seed), 0
        options = {name: value for change in changes for name, value in change.options}
        network = self.rewired(
            options.get("divided_by_n"), "m" in options or "neuron_axis" in options
        )
        new = {name: options[name] for name in _DYNAMICS if name in options}
        if isinstance(network, Layer):
            network = replace(network, **new)
        else:
            if "initial_state" in options:
                start = network.initial_state
                new["initial_state"] = network.biases + (0 if start is None else start)
            network = network.replace(**new)
        offset = 0 if network.output_biases is None else network.output_biases
        return network.run(trials, self.seed) - offset, offset

    def _rewired(self, divided: bool | None, transposed: bool) -> Any:
        network = self.general
        if divided is None and not transposed:
            return network
        sums = {None: 1, True: 1 / network.neurons, False: network.neurons}[divided]
        if isinstance(network, Layer):
            return replace(network, outgoing=sums * network.outgoing)
        if network.m is None:
            wiring = {
                "recurrent": sums * (network.recurrent.T if transposed else network.recurrent)
            }
        else:
            m, n = (network.n, network.m) if transposed else (network.m, network.n)
            wiring = {"m": m, "n": sums * n}
        return network.replace(output_weights=sums * network.output_weights, **wiring)

    def cost(self, trials: Trials) -> float:
        """Of one run on these trials, in updates of one neuron."""
        if self.general is None:
            return 0
        N, steps = self.general.neurons, trials.inputs[0].size // trials.inputs.shape[-1]
        return steps * (3000 + len(trials) * N * (1 + (self.general.rank == N) * N / 200))


def _changes(network: RNN | Layer, read: Mapping[str, Any]) -> list[list[Change]]:
    """In groups of alternatives, the likelier groups first."""

    def others(name: str, values: Iterable[Any]) -> list[Change]:
        words, own = f"the {name.replace('_', ' ')}", getattr(network, name)
        return [_change(f"{words} {x!r}", **{name: x}) for x in values if x != own]

    sums = [
        _change(f"every sum over neurons {how} by N", divided_by_n=divided)
        for how, divided in (("multiplied", False), ("divided", True))
        if divided is not read.get("divided_by_n")
    ]
    if isinstance(network, Layer):
        return [sums, others("activation", ACTIVATIONS)]
    turned = {"neuron_axis": 1 - (read.get("neuron_axis") or 0)}
    turned = {"m": read["n"], "n": read["m"]} if "m" in read and "n" in read else turned
    forms = others("form", ("current", "rate") * (network.readout != "unbiased-rates"))
    if network.form == "current":
        forms += others("readout", ("rates", "state"))
        if "biases" in read and network.readout == "rates":
            start = "+".join(read[role] for role in ("initial_state", "biases") if role in read)
            words = "biases that only the recurrence sees"
            forms.append(_change(words, readout="unbiased-rates", initial_state=start))
    steps = [] if np.ndim(network.step_size) else others("step_size", (0.1, 0.2, 1.0))
    transposed = [_change("the recurrent matrix transposed", **turned)]
    return [sums, transposed, forms, steps, others("activation", ACTIVATIONS)]


def _change(words: str, **options: Any) -> Change:
    return Change(words, tuple(options.items()))
