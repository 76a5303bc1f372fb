"""Accuracy: find the choices that a task offers, and count how often outputs pick the right one."""

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from maxent_ppl.support import checks
from maxent_ppl.support.checks import Floats

Integers = NDArray[np.int64]

_MAX_CHOICES = 16  # targets with more distinct values than this are continuous
_MOST_TRIALS = 0.9  # the share of trials that must show a pattern for it to count as fixation
_FIXATION_SHARE = 2 / 3  # a label that fills more of the scored steps may be fixation


def find_answers(
    targets: Float[np.ndarray, "trials *steps outputs"],
) -> Float[np.ndarray, "answers outputs"] | None:
    """Return the distinct per-trial mean targets, or None if the task is not a choice among few."""
    values = np.unique(targets[~np.isnan(targets)])
    means = _scored_mean(targets, targets)
    means = means[~np.isnan(means).all(1)]
    same_outputs = (np.isnan(means) == np.isnan(means[0])).all()
    # Values that never repeat are samples of a continuum, however few the trials.
    if not same_outputs or not 2 <= len(values) <= max(min(_MAX_CHOICES, len(means) // 2), 2):
        return None
    means = np.nan_to_num(means)
    _, first = np.unique((means / np.ptp(values)).round(6), axis=0, return_index=True)
    most = max(_MAX_CHOICES, targets.shape[-1])  # a one-hot choice has as many answers as outputs
    return checks.read_only(means[first]) if 2 <= len(first) <= most else None


def answer_accuracy(
    outputs: Float[np.ndarray, "trials *steps outputs"],
    targets: Float[np.ndarray, "trials *steps outputs"],
    answers: Float[np.ndarray, "answers outputs"],
) -> float:
    """Return the share of trials whose mean output and mean target have the same nearest answer."""
    wanted, given = _scored_mean(targets, targets), _scored_mean(targets, outputs)
    sizes = ~np.isnan(wanted) @ answers.T**2
    sizes -= sizes.min(1, keepdims=True)  # so that a tiny output keeps its sign

    def nearest(means: Floats) -> Floats:
        means = np.where(np.isnan(wanted), 0, means)
        with np.errstate(all="ignore"):
            return np.where(
                np.isfinite(means).all(1), _clear_argmax(2 * means @ answers.T - sizes), np.nan
            )

    return float(np.mean((nearest(given) == nearest(wanted))[~np.isnan(wanted).all(1)]))


def find_fixation(labels: Int[np.ndarray, " trials *steps"]) -> int | None:
    """Guess which label means "do not answer yet", by the rule that `Trials` documents."""
    if labels.ndim == 1:
        return None
    rows = labels[(labels >= 0).any(1)]
    counts = np.bincount(rows[rows >= 0])
    commonest = int(counts.argmax())
    if (
        _FIXATION_SHARE < counts[commonest] / counts.sum() < 1
        and (rows == commonest).any(1).mean() >= _MOST_TRIALS
    ):
        return commonest
    scored, trial = rows >= 0, np.arange(len(rows))
    first, last = rows[trial, scored.argmax(1)], rows[trial, -1 - scored[:, ::-1].argmax(1)]
    opening = int(np.bincount(first).argmax())
    # Otherwise, fixation must open the trial and be followed by one other label until the end.
    waits = scored & (rows == opening)
    late = waits & (np.cumsum(scored & ~waits, axis=1) > 0)
    plain = (~scored | waits | (rows == last[:, None])).all(1) & ~late.any(1)
    answered = plain & (first == opening) & (last != opening)
    withheld = plain & (last == opening)  # as in the no-go trials of a go/no-go task
    return (
        opening
        if answered.mean() >= 1 - _MOST_TRIALS and (answered | withheld).mean() >= _MOST_TRIALS
        else None
    )


def label_accuracy(
    logits: Float[np.ndarray, "trials *steps classes"],
    labels: Int[np.ndarray, " trials *steps"],
    fixation: int | None,
) -> float:
    """Return the share of labels that get the largest logit, leaving out correct fixation."""
    right, counted = _clear_argmax(logits) == labels, labels >= 0
    if fixation is not None:
        counted &= ~(right & (labels == fixation))
    return float(right[counted].mean()) if counted.any() else 1.0


def _clear_argmax(scores: Floats) -> Floats:
    """Return the argmax along the last axis, or NaN if the maximum is tied or not finite."""
    top = scores.max(-1, keepdims=True)
    clear = ((scores == top).sum(-1) == 1) & np.isfinite(top[..., 0])
    return np.where(clear, scores.argmax(-1), np.nan)


def _scored_mean(targets: Float[np.ndarray, "trials *steps outputs"], values: Floats) -> Floats:
    """Average `values` over each trial's scored steps. A trial without any gives NaN."""
    scored = ~np.isnan(targets).reshape(len(targets), -1, targets.shape[-1])
    with np.errstate(all="ignore"):
        return np.where(scored, values.reshape(scored.shape), 0).sum(1) / scored.sum(1)
