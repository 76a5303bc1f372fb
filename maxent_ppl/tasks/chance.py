"""Chance level: the best score of a network that knows the timing but cannot see the stimulus."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from maxent_ppl.support.checks import Floats

from .choices import Integers
from .layouts import unpadded_steps

# A time-varying guess is accepted only if it beats a constant one by this many standard errors.
_MIN_STANDARD_ERRORS = 3
_MIN_CUED_ONSETS = 0.9  # an input counts as a cue if this share of responses begin when it switches
_TRIALS_SEARCHED = 512  # the number of trials that are searched for a cue
# An input that allows this accuracy on its own is the stimulus, and not a cue.
_MAX_CUE_ACCURACY = 0.99


def label_chance(
    labels: Int[np.ndarray, " trials *steps"],
    fixation: int | None,
    inputs: Float[np.ndarray, "trials *steps inputs"],
    lengths: Int[np.ndarray, " trials"] | None,
) -> float:
    """Return the best accuracy of a guess that may depend on the step and on a cue to respond."""
    responding = (labels >= 0) & (labels != fixation)
    if not responding.any():
        return 1.0
    counts = np.bincount(labels[responding])
    guess, best = int(counts.argmax()), counts.max() / counts.sum()
    if labels.ndim == 1:  # a guess counts on every trial, including those that call for fixation
        return float(counts.max() / np.sum(labels >= 0))
    if fixation is not None:
        answered = responding.any(1)[(labels >= 0).any(1)].mean()
        if np.count_nonzero(counts) == 1:
            best = 0.0  # with one possible response, the whole task is to know when to give it
        elif not responding[:, 0].any():
            best *= answered  # it cannot know in which trials to withhold its guess
        steps = np.broadcast_to(np.arange(labels.shape[1]), labels.shape)
        timed = [_guessing_at_best_times(labels, fixation, guess, steps)]
        if np.count_nonzero(counts) == 1 or answered < 1:
            for clock in _cue_clocks(inputs, lengths, responding):
                accuracy = _guessing_at_best_times(labels, fixation, guess, clock)
                timed += [accuracy] if accuracy < _MAX_CUE_ACCURACY else []
        best = max(best, *timed)
    return float(max(best, _label_for_each_step(labels, fixation, best)))


def blind_outputs(
    targets: Float[np.ndarray, "trials *steps outputs"],
    weights: Float[np.ndarray, "trials *steps outputs"],
) -> Float[np.ndarray, "trials *steps outputs"]:
    """Return the best outputs that ignore the inputs.

    They are the mean target at each step if that wins in cross-validation, and otherwise the mean
    over all steps.
    """
    constant = constant_outputs(targets, weights)
    if targets.ndim == 2 or len(targets) < 2:
        return constant
    gains = np.zeros(len(targets))
    for fitted, scored in _two_folds(len(targets)):
        time_course = _weighted_mean(
            targets[fitted], weights[fitted], axes=(0,), otherwise=constant[0]
        )
        errors = (targets[scored] - constant[0]) ** 2 - (targets[scored] - time_course) ** 2
        gains[scored] = (weights[scored] * errors).sum((1, 2))
    if gains.mean() <= _MIN_STANDARD_ERRORS * gains.std(ddof=1) / np.sqrt(len(gains)):
        return constant
    return np.broadcast_to(_weighted_mean(targets, weights, axes=(0,)), targets.shape)


def constant_outputs(
    targets: Float[np.ndarray, "trials *steps outputs"],
    weights: Float[np.ndarray, "trials *steps outputs"],
) -> Float[np.ndarray, "trials *steps outputs"]:
    """Return the weighted mean of each output's targets, broadcast to the shape of the targets."""
    axes = tuple(range(targets.ndim - 1))
    return np.broadcast_to(_weighted_mean(targets, weights, axes), targets.shape)


def _weighted_mean(
    targets: Float[np.ndarray, "trials *steps outputs"],
    weights: Float[np.ndarray, "trials *steps outputs"],
    axes: tuple[int, ...],
    otherwise: Floats | float = 0.0,
) -> Floats:
    total = weights.sum(axes)
    return np.where(total > 0, (weights * targets).sum(axes) / np.where(total, total, 1), otherwise)


def _two_folds(count: int) -> list[tuple[Integers, Integers]]:
    """Return the (fitted, scored) indices of a fixed two-fold cross-validation.

    The split is random, because trials often alternate or come sorted.
    """
    first, second = np.array_split(np.random.default_rng(0).permutation(count), 2)
    return [(first, second), (second, first)]


def _guessing_at_best_times(labels: Integers, fixation: int, guess: int, clock: Integers) -> float:
    """Return the accuracy of answering `guess` at the best clock readings, and else fixating."""
    size = int(clock.max()) + 1
    right, idle = (np.bincount(clock[labels == one], minlength=size) for one in (guess, fixation))
    responses = np.sum((labels >= 0) & (labels != fixation))
    # Guessing at one reading of the clock gains `right` correct responses and `idle` broken
    # fixations, so the readings with the best ratio are used first.
    order = np.argsort(-right / np.maximum(idle, 1e-9))
    return float(np.max(right[order].cumsum() / (responses + idle[order].cumsum())))


def _cue_clocks(
    inputs: Floats, lengths: Integers | None, responding: NDArray[np.bool_]
) -> Iterator[Integers]:
    """Yield a clock for each input that only marks time.

    Such an input is either on or off, and it switches equally often in all trials, or just as the
    responses begin. Its clock encodes its state and the number of steps since it last switched.
    """
    searched, steps = slice(_TRIALS_SEARCHED), np.arange(inputs.shape[1])
    within = (
        np.ones(inputs.shape[:2], bool) if lengths is None else unpadded_steps(lengths, len(steps))
    )
    onsets = (responding[:, 1:] & ~responding[:, :-1])[searched]
    for signal in np.moveaxis(inputs, -1, 0):
        values = signal[searched][within[searched]]
        middle = (values.min() + values.max()) / 2
        switches = (np.diff(signal[searched] > middle, axis=1) != 0) & within[searched, 1:]
        regular = switches.any() and np.ptp(switches.sum(1)) == 0
        two_valued = len(np.unique(values)) == 2
        if regular or (two_valued and onsets.any() and switches[onsets].mean() >= _MIN_CUED_ONSETS):
            on = signal > middle
            switched_at = np.where(np.diff(on, axis=1, prepend=on[:, :1]), steps, 0)
            yield 2 * (steps - np.maximum.accumulate(switched_at, axis=1)) + on


def _label_for_each_step(labels: Integers, fixation: int | None, to_beat: float) -> float:
    """Return the accuracy of guessing each step's most common label.

    It is 0 unless that guess beats the accuracy `to_beat` in cross-validation.
    """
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
    for fitted, scored in _two_folds(len(labels)):
        right, counted = tallies(labels[scored], commonest(labels[fitted]))
        gains[scored] = right - to_beat * counted
    if gains.mean() <= _MIN_STANDARD_ERRORS * gains.std(ddof=1) / np.sqrt(len(gains)):
        return 0.0
    right, counted = tallies(labels, commonest(labels))
    return float(right.sum() / counted.sum())
