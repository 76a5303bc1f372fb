"""Accuracy: which choices a task offers, and how often outputs make the right one."""

import numpy as np
from numpy.typing import NDArray

from maxent_ppl.support import checks
from maxent_ppl.support.checks import Floats

Integers = NDArray[np.int64]

_FEW = 16  # distinct targets that still count as choices
_MOST = 0.9  # of the trials


def find_answers(targets: Floats) -> Floats | None:
    """The distinct mean targets, if there is a choice among a few."""
    values = np.unique(targets[~np.isnan(targets)])
    means = _scored_mean(targets, targets)
    means = means[~np.isnan(means).all(1)]
    same_outputs = (np.isnan(means) == np.isnan(means[0])).all()
    # Values that never repeat are samples of a continuum, however few the trials.
    if not same_outputs or not 2 <= len(values) <= max(min(_FEW, len(means) // 2), 2):
        return None
    means = np.nan_to_num(means)
    _, first = np.unique((means / np.ptp(values)).round(6), axis=0, return_index=True)
    most = max(_FEW, targets.shape[-1])  # a one-hot choice has as many answers as outputs
    return checks.read_only(means[first]) if 2 <= len(first) <= most else None


def answer_accuracy(outputs: Floats, targets: Floats, answers: Floats) -> float:
    """The share of trials whose mean output is nearest to the same answer as their mean target."""
    wanted, given = _scored_mean(targets, targets), _scored_mean(targets, outputs)
    sizes = ~np.isnan(wanted) @ answers.T**2
    sizes -= sizes.min(1, keepdims=True)  # so that a tiny output keeps its sign

    def nearest(means: Floats) -> Floats:
        means = np.where(np.isnan(wanted), 0, means)
        with np.errstate(all="ignore"):
            return np.where(np.isfinite(means).all(1), _best(2 * means @ answers.T - sizes), np.nan)

    return float(np.mean((nearest(given) == nearest(wanted))[~np.isnan(wanted).all(1)]))


def find_fixation(labels: Integers) -> int | None:
    """A guess at the label that means "do not answer yet"; `Trials` gives the rule."""
    if labels.ndim == 1:
        return None
    rows = labels[(labels >= 0).any(1)]
    counts = np.bincount(rows[rows >= 0])
    commonest = int(counts.argmax())
    if 2 / 3 < counts[commonest] / counts.sum() < 1 and (rows == commonest).any(1).mean() >= _MOST:
        return commonest
    scored, trial = rows >= 0, np.arange(len(rows))
    first, last = rows[trial, scored.argmax(1)], rows[trial, -1 - scored[:, ::-1].argmax(1)]
    opening = int(np.bincount(first).argmax())
    # After it, each trial holds one other label to its end.
    waits = scored & (rows == opening)
    late = waits & (np.cumsum(scored & ~waits, axis=1) > 0)
    plain = (~scored | waits | (rows == last[:, None])).all(1) & ~late.any(1)
    answered = plain & (first == opening) & (last != opening)
    withheld = plain & (last == opening)  # as in the no-go trials of a go/no-go task
    return (
        opening if answered.mean() >= 1 - _MOST and (answered | withheld).mean() >= _MOST else None
    )


def label_accuracy(logits: Floats, labels: Integers, fixation: int | None) -> float:
    """The share of labels whose logit is the largest, but for steps of correct fixation."""
    right, counted = _best(logits) == labels, labels >= 0
    if fixation is not None:
        counted &= ~(right & (labels == fixation))
    return float(right[counted].mean()) if counted.any() else 1.0


def _best(merits: Floats) -> Floats:
    """The index of the largest along the last axis; NaN for a tie, or if it is not finite."""
    top = merits.max(-1, keepdims=True)
    clear = ((merits == top).sum(-1) == 1) & np.isfinite(top[..., 0])
    return np.where(clear, merits.argmax(-1), np.nan)


def _scored_mean(targets: Floats, values: Floats) -> Floats:
    """The mean of `values` over each trial's scored steps; NaN if there are none."""
    scored = ~np.isnan(targets).reshape(len(targets), -1, targets.shape[-1])
    with np.errstate(all="ignore"):
        return np.where(scored, values.reshape(scored.shape), 0).sum(1) / scored.sum(1)
