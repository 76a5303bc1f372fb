"""Chance: the best score of a network that knows the timing and is blind to the stimulus."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from maxent_ppl.support.checks import Floats

from .choices import Integers
from .layouts import unpadded_steps

_BEYOND_LUCK = 3  # standard errors by which an output that changes with time must do better
_MOST_ONSETS = 0.9  # of the responses, which must begin as a cue switches
_TRIALS_SEARCHED = 512  # for a cue
_GIVES_THE_ANSWER = 0.99  # an input that allows this accuracy is the stimulus, not a cue


def label_chance(
    labels: Integers, fixation: int | None, inputs: Floats, lengths: Integers | None
) -> float:
    """The best accuracy of guessing, which may depend on the step and on a cue to respond."""
    responding = (labels >= 0) & (labels != fixation)
    if not responding.any():
        return 1.0
    counts = np.bincount(labels[responding])
    guess, best = int(counts.argmax()), counts.max() / counts.sum()
    if labels.ndim == 1:  # a guess is counted on every trial, also where fixation was asked for
        return float(counts.max() / np.sum(labels >= 0))
    if fixation is not None:
        answered = responding.any(1)[(labels >= 0).any(1)].mean()
        if np.count_nonzero(counts) == 1:
            best = 0.0  # knowing whether and when to give the one response is the whole task
        elif not responding[:, 0].any():
            best *= answered  # it cannot know in which trials to withhold its guess
        steps = np.broadcast_to(np.arange(labels.shape[1]), labels.shape)
        timed = [_guessing_at_best_times(labels, fixation, guess, steps)]
        if np.count_nonzero(counts) == 1 or answered < 1:
            for clock in _cue_clocks(inputs, lengths, responding):
                accuracy = _guessing_at_best_times(labels, fixation, guess, clock)
                timed += [accuracy] if accuracy < _GIVES_THE_ANSWER else []
        best = max(best, *timed)
    return float(max(best, _label_for_each_step(labels, fixation, best)))


def blind_outputs(targets: Floats, weights: Floats) -> Floats:
    """The mean target, at each step if that does better on other trials than one for all steps."""
    constant = constant_outputs(targets, weights)
    if targets.ndim == 2 or len(targets) < 2:
        return constant
    gains = np.zeros(len(targets))
    for fitted, scored in _halves(len(targets)):
        course = _mean(targets[fitted], weights[fitted], axes=(0,), otherwise=constant[0])
        errors = (targets[scored] - constant[0]) ** 2 - (targets[scored] - course) ** 2
        gains[scored] = (weights[scored] * errors).sum((1, 2))
    if gains.mean() <= _BEYOND_LUCK * gains.std(ddof=1) / np.sqrt(len(gains)):
        return constant
    return np.broadcast_to(_mean(targets, weights, axes=(0,)), targets.shape)


def constant_outputs(targets: Floats, weights: Floats) -> Floats:
    """The mean of each target, in the shape of the targets."""
    axes = tuple(range(targets.ndim - 1))
    return np.broadcast_to(_mean(targets, weights, axes), targets.shape)


def _mean(
    targets: Floats, weights: Floats, axes: tuple[int, ...], otherwise: Floats | float = 0.0
) -> Floats:
    total = weights.sum(axes)
    return np.where(total > 0, (weights * targets).sum(axes) / np.where(total, total, 1), otherwise)


def _halves(count: int) -> list[tuple[Integers, Integers]]:
    """A fixed split at random, both ways round. Trials often alternate, or come sorted."""
    first, second = np.array_split(np.random.default_rng(0).permutation(count), 2)
    return [(first, second), (second, first)]


def _guessing_at_best_times(labels: Integers, fixation: int, guess: int, clock: Integers) -> float:
    """The accuracy of giving `guess` at the best readings of a clock, and fixating otherwise."""
    size = int(clock.max()) + 1
    right, idle = (np.bincount(clock[labels == one], minlength=size) for one in (guess, fixation))
    responses = np.sum((labels >= 0) & (labels != fixation))
    # Guessing at a reading earns `right` and adds `idle` errors, so the best ratios go first.
    order = np.argsort(-right / np.maximum(idle, 1e-9))
    return float(np.max(right[order].cumsum() / (responses + idle[order].cumsum())))


def _cue_clocks(
    inputs: Floats, lengths: Integers | None, responding: NDArray[np.bool_]
) -> Iterator[Integers]:
    """For each input that only marks time, its state and the steps since it last switched.

    Such an input is on or off. It switches equally often in all trials, or as the responses begin.
    """
    some, steps = slice(_TRIALS_SEARCHED), np.arange(inputs.shape[1])
    within = (
        np.ones(inputs.shape[:2], bool) if lengths is None else unpadded_steps(lengths, len(steps))
    )
    onsets = (responding[:, 1:] & ~responding[:, :-1])[some]
    for signal in np.moveaxis(inputs, -1, 0):
        values = signal[some][within[some]]
        middle = (values.min() + values.max()) / 2
        switches = (np.diff(signal[some] > middle, axis=1) != 0) & within[some, 1:]
        regular = switches.any() and np.ptp(switches.sum(1)) == 0
        two_valued = len(np.unique(values)) == 2
        if regular or (two_valued and onsets.any() and switches[onsets].mean() >= _MOST_ONSETS):
            on = signal > middle
            switched_at = np.where(np.diff(on, axis=1, prepend=on[:, :1]), steps, 0)
            yield 2 * (steps - np.maximum.accumulate(switched_at, axis=1)) + on


def _label_for_each_step(labels: Integers, fixation: int | None, to_beat: float) -> float:
    """The accuracy of each step's commonest label; 0 unless it passes `to_beat` on new trials."""
    steps, classes = labels.shape[1], int(labels.max()) + 1

    def commonest(rows: Integers) -> Integers:
        cells = (np.arange(steps) * classes + rows)[rows >= 0]
        return np.bincount(cells, minlength=steps * classes).reshape(steps, classes).argmax(1)

    def tallies(rows: Integers, given: Integers) -> tuple[Integers, Integers]:
        counted = (rows >= 0) & ~((rows == given) & (rows == fixation))
        return (counted & (rows == given)).sum(1), counted.sum(1)

    if len(labels) < 2:
        return 0.0
    gains = np.zeros(len(labels))
    for fitted, scored in _halves(len(labels)):
        right, counted = tallies(labels[scored], commonest(labels[fitted]))
        gains[scored] = right - to_beat * counted
    if gains.mean() <= _BEYOND_LUCK * gains.std(ddof=1) / np.sqrt(len(gains)):
        return 0.0
    right, counted = tallies(labels, commonest(labels))
    return float(right.sum() / counted.sum())
