"""A best-first search for the options of `read_network` under which a network does its task.

It starts from one or more *readings*, which are networks read from the same arrays, and changes one
option at a time. Candidates are ranked by their loss on 32 trials, or 400 for a feed-forward
network. Outputs that are far from their targets, such as logits, are first brought to their best
scale. Each change must lower the loss by a factor of 1.3 to improve a candidate's rank.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from enum import IntEnum
from functools import cache
from typing import NamedTuple, cast

import numpy as np

from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.layer import Layer
from maxent_ppl.networks.rnn import RNN
from maxent_ppl.networks.variants import choices, variant
from maxent_ppl.support import seeds
from maxent_ppl.support.types import Floats, JsonValue
from maxent_ppl.tasks.losses import aligned, log_softmax
from maxent_ppl.tasks.trials import Trials

from .selection import scaled

# A shortfall is 0 for a perfect score and 1 at chance. With two answers, 0.4 is an accuracy of
# 0.8, which lies above the 0.75 of a network that ignores its context.
_PASSING = {"accuracy": 0.4, "relative_error": 0.25}
_LEAST_CHANCE = 0.2  # chance's error counts as at least this fraction of a constant output's
_CONVINCING = 0.1  # a shortfall that can end the search
_CLOSE, _EXACT = 0.25, 1e-9  # relative squared errors
_PENALTY = 1.3  # the factor by which one more change must lower the loss
_NEAR = 3.0  # losses within this factor are near ties
_FLOOR = 0.02  # added to losses that vanish for any network that gives the right answers
_SCREENING_TRIALS, _CONFIRMING_TRIALS = 32, 400
_FINALISTS, _MAX_TIES = 3, 8
# The right answers can come from the wrong settings, so this many candidates are tried even after a
# convincing one.
_MIN_CANDIDATES = 120
_BUDGET = 1e9  # updates of one neuron, which take some seconds
_TRIED_DESPITE_BUDGET = 8  # candidates
_STEP_OVERHEAD = 3000  # Python's cost for each time step, in updates of one neuron
_PRODUCTS_PER_UPDATE = 200  # with a full recurrent matrix, this many cost as much as an update
_DYNAMICS = ("activation", "form", "readout", "step_size")
_WIRING = ("divided_by_n", "neuron_axis", "m", "output_weights", "form", "readout")


class Grade(IntEnum):
    """How well a candidate does the task. Lower is better."""

    MEETS_TARGETS = 0
    RIGHT_ANSWERS = 1  # but the outputs are far from the targets
    FAILS = 2


class Change(NamedTuple):
    """One departure from a reading: in words, and as arguments of `read_network`."""

    words: str
    options: tuple[tuple[str, JsonValue], ...]


class Remedy(NamedTuple):
    """A reading with some changes, and how it does the task.

    Attributes:
        loss: On a scale that depends on the `grade`, so compare it only within one grade.
        departures: The number of changes, plus a little for a reading that is less likely.
        reading: The index of the reading.
        gain: The factor by which the readout is multiplied.
    """

    grade: Grade
    loss: float
    departures: float
    score: float
    reading: int
    changes: frozenset[Change]
    gain: float

    @property
    def rank(self) -> tuple[int, float]:
        return self.grade, self.loss * _PENALTY**self.departures

    @property
    def options(self) -> dict[str, JsonValue]:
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
    readings: Sequence[AnyNetwork],
    trials: Trials,
    seed: seeds.Seed = 0,
    fixed: Collection[str] = (),
    *,
    simplest: bool = False,
) -> list[Remedy]:
    """The candidate that does the task with the lowest loss, then others that do nearly as well.

    The list is empty if none does the task.

    Args:
        fixed: The names of options that must not change.
        simplest: Put first the near tie that has the fewest changes.
    """
    order = seeds.generator(seed, "screening").permutation(len(trials))
    many = trials[np.sort(order[:_CONFIRMING_TRIALS])]
    few = trials[order[:_SCREENING_TRIALS]] if trials.inputs.ndim == 3 else many
    if not np.nan_to_num(np.asarray(few.targets)).any():  # no error is relative to these
        few = many
    sother_steps = [_Variants(read, trials, seed, fixed) for read in readings]
    tried: dict[tuple[int, frozenset[Change]], Remedy] = {}
    every: list[Remedy] = []

    def attempt(
        number: int,
        changes: frozenset[Change],
        part: Trials,
        gains: Mapping[float, Collection[Change]],
    ) -> Remedy:
        """The best of these gains of the readout, which all share one simulation."""
        sums, offset = sother_steps[number].run(changes, part)
        results = []
        for gain, more in gains.items():
            grade, loss, score = _judged(gain * sums + offset, part, trials)
            departures = len(changes) + len(more) + math.log2(number + 1)
            results.append(
                Remedy(grade, loss, departures, score, number, changes.union(more), gain)
            )
        every.extend(results)
        return min(results, key=lambda result: result.rank)

    waiting = [(number, frozenset[Change]()) for number in range(len(sother_steps))]
    expanded, spent = set(), 0.0
    while waiting and (spent < _BUDGET or len(tried) < _TRIED_DESPITE_BUDGET):
        number, changes = key = waiting.pop(0)
        tried[key] = attempt(number, changes, few, sother_steps[number].gains)
        spent += sother_steps[number].cost(few)
        ranked = sorted(tried, key=lambda key: tried[key].rank)
        best = tried[ranked[0]]
        if best.grade == Grade.MEETS_TARGETS and best.loss <= _EXACT:
            ranked = ranked[:1]
        elif len(tried) >= _MIN_CANDIDATES and shortfall(best.score, trials) <= _CONVINCING:
            ranked = ranked[:_FINALISTS]
        for number, changes in ranked:
            if not waiting and (number, changes) not in expanded:
                expanded.add((number, changes))
                nearby = ((number, other) for other in sother_steps[number].around(changes))
                waiting = [key for key in nearby if key not in tried]

    passing = sorted(
        (r for r in tried.values() if r.grade != Grade.FAILS), key=lambda result: result.rank
    )
    if simplest:
        passing = list(dict.fromkeys([*_simplest_first(every), *passing]))
    for index, best in enumerate(passing[:_FINALISTS]):
        score = attempt(best.reading, best.changes, many, {best.gain: ()}).score
        if does_task(score, trials):
            alike = [r for r in passing[index + 1 :] if r.grade == best.grade]
            near = [r for r in alike if r.loss < _NEAR * best.loss]
            near = sorted(near, key=lambda r: len(_differences(r, best)))[:_MAX_TIES]
            # Faster neurons often have a lower loss than those that were trained.
            other_steps = [
                r for r in alike if r not in near and _differences(r, best) == {"step_size"}
            ]
            return [best._replace(score=score), *near, *other_steps]
    return []


def _simplest_first(remedies: Sequence[Remedy]) -> list[Remedy]:
    """Those that do the task about as well as any, from the fewest changes up."""
    lowest = [min((r.loss for r in remedies if r.grade == g), default=math.inf) for g in Grade]
    # Each change is another chance that the outputs meet the targets by the luck of their scale.
    meeting = (r for r in remedies if r.grade == Grade.MEETS_TARGETS)
    earned = any(r.loss * _NEAR**r.departures < _CLOSE for r in meeting)
    grades = [Grade.MEETS_TARGETS] if earned else [Grade.MEETS_TARGETS, Grade.RIGHT_ANSWERS]
    near = [r for r in remedies if r.grade in grades and r.loss < _NEAR * lowest[r.grade]]
    return sorted(near, key=lambda remedy: (remedy.departures, remedy.rank))


def _differences(one: Remedy, other: Remedy) -> set[str]:
    names = {name for change in one.changes ^ other.changes for name, _ in change.options}
    return names if one.reading == other.reading else names | {"roles"}


def _judged(outputs: Floats, part: Trials, whole: Trials) -> tuple[Grade, float, float]:
    """The grade, the loss and the score. The score alone is too coarse to rank by."""
    score = part.score(outputs)
    missed = shortfall(score, whole)
    if not does_task(score, whole):
        return Grade.FAILS, min(missed, 1), score
    error = part.relative_error(outputs)
    if whole.measure != "accuracy" or (part.labels is None and error < _CLOSE):
        return Grade.MEETS_TARGETS, max(error, _EXACT), score
    return Grade.RIGHT_ANSWERS, _unscaled_loss(outputs, part) + missed + _FLOOR, score


def _unscaled_loss(outputs: Floats, trials: Trials) -> float:
    """The loss at the outputs' best scale, as a fraction of chance's, so that size cannot win."""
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

    def __init__(
        self, read: AnyNetwork, trials: Trials, seed: seeds.Seed, fixed: Collection[str]
    ) -> None:
        self.read, self.general, self.seed = (
            read,
            cast("RNN | Layer | None", read.as_general(trials)),
            seed,
        )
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
        """The sets of changes that differ from this one within a single group."""
        for group in self.groups:
            yield (others := changes.difference(group))
            yield from (others | {change} for change in group)

    def run(self, changes: Iterable[Change], trials: Trials) -> tuple[Floats, Floats | float]:
        """The outputs less their biases, and those biases."""
        if self.general is None:
            return self.read.run(trials, self.seed), 0
        options = {name: value for change in changes for name, value in change.options}
        network = self.rewired(
            options.get("divided_by_n"), "m" in options or "neuron_axis" in options
        )
        new = {name: options[name] for name in _DYNAMICS if name in options}
        if isinstance(network, RNN) and "initial_state" in options:
            assert network.biases is not None
            start = network.initial_state
            new["initial_state"] = network.biases + (0 if start is None else start)
        network = variant(network, **new)
        offset = 0 if network.output_biases is None else network.output_biases
        return network.run(trials, self.seed) - offset, offset

    def _rewired(self, divided: bool | None, transposed: bool) -> RNN | Layer:
        network = self.general
        assert network is not None
        if divided is None and not transposed:
            return network
        sums = {None: 1, True: 1 / network.neurons, False: network.neurons}[divided]
        if isinstance(network, Layer):
            return variant(network, outgoing=sums * network.outgoing)
        if network.m is None or network.n is None:
            wiring = {
                "recurrent": sums * (network.recurrent.T if transposed else network.recurrent)
            }
        else:
            m, n = (network.n, network.m) if transposed else (network.m, network.n)
            wiring = {"m": m, "n": sums * n}
        return network.replace(output_weights=sums * network.output_weights, **wiring)

    def cost(self, trials: Trials) -> float:
        """The cost of one run on these trials, in updates of one neuron."""
        if self.general is None:
            return 0
        N, steps = self.general.neurons, trials.inputs[0].size // trials.inputs.shape[-1]
        per_neuron = 1 + N / _PRODUCTS_PER_UPDATE if self.general.rank == N else 1
        return steps * (_STEP_OVERHEAD + len(trials) * N * per_neuron)


def _changes(network: RNN | Layer, read: Mapping[str, JsonValue]) -> list[list[Change]]:
    """The possible changes, in groups of alternatives. The likelier groups come first."""

    def others(name: str) -> list[Change]:
        words, own = f"the {name.replace('_', ' ')}", getattr(network, name)
        return [_change(f"{words} {x!r}", **{name: x}) for x in choices(network)[name] if x != own]

    sums = [
        _change(f"every sum over neurons {how} by N", divided_by_n=divided)
        for how, divided in (("multiplied", False), ("divided", True))
        if divided is not read.get("divided_by_n")
    ]
    if isinstance(network, Layer):
        return [sums, others("activation")]
    turned = {"neuron_axis": 1 - (read.get("neuron_axis") or 0)}
    turned = {"m": read["n"], "n": read["m"]} if "m" in read and "n" in read else turned
    forms = others("form") + others("readout")
    if (network.form, network.readout) == ("current", "rates") and "biases" in read:
        start = "+".join(read[role] for role in ("initial_state", "biases") if role in read)
        words = "biases that only the recurrence sees"
        forms.append(_change(words, readout="unbiased-rates", initial_state=start))
    transposed = [_change("the recurrent matrix transposed", **turned)]
    return [sums, transposed, forms, others("step_size"), others("activation")]


def _change(words: str, **options: JsonValue) -> Change:
    return Change(words, tuple(options.items()))
