"""The loss of a network's outputs on trials, in NumPy or in JAX."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from maxent_ppl.support.errors import InputError


class LossTerms(NamedTuple):
    """What the loss needs of the trials. Every array has the trials first.

    It is a pytree that can be sliced into batches, and padded: a row of zeros scores nothing.

    Attributes:
        weights: Each entry's share of the loss, in the shape of `targets` or of `labels`. They sum
            to 1 over all the trials.
        targets: (trials, outputs) or (trials, steps, outputs), with 0 where nothing is scored.
        labels: (trials,) or (trials, steps), likewise. Either this or `targets` is None.
        last_steps: The index of each trial's last step, or None if they are of one length.
    """

    weights: Any
    targets: Any
    labels: Any
    last_steps: Any


def trial_losses(outputs: Any, terms: LossTerms, xp: ModuleType = np) -> Any:
    """Each trial's share of the loss, (trials,). With ``xp=jax.numpy``, JAX can trace it.

    Outputs that are not scored do not matter, even if they are not finite.

    >>> terms = LossTerms(np.array([[0.5], [0.5], [0]]), np.ones((3, 1)), None, None)
    >>> trial_losses(np.array([[3.0], [1.0], [np.nan]]), terms)
    array([2., 0., 0.])
    """
    outputs, scored = aligned(outputs, terms, xp), terms.weights > 0
    # Outputs are cleared first: a NaN that was dropped later would still spoil the gradient.
    if terms.labels is None:
        errors = (xp.where(scored, outputs, 0) - terms.targets) ** 2
    else:
        logs = log_softmax(xp.where(scored[..., None], outputs, 0), xp)
        errors = -xp.take_along_axis(logs, terms.labels[..., None], axis=-1)[..., 0]
    return (terms.weights * errors).sum(tuple(range(1, errors.ndim)))


def aligned(outputs: Any, terms: LossTerms, xp: ModuleType = np) -> Any:
    """The outputs that are compared with the targets, or the logits for each label."""
    labelled = terms.labels is not None
    wanted = terms.weights.shape if labelled else terms.weights.shape[:-1]
    found = xp.asarray(outputs)
    if found.ndim == len(wanted):
        found = found[..., None]
    elif (found.ndim, len(wanted)) == (3, 1) and len(found) == wanted[0]:
        last = -1 if terms.last_steps is None else terms.last_steps
        found = found[xp.arange(len(found)), last]
    if labelled and found.shape[:-1] != wanted:
        raise InputError(
            f"The outputs have shape {np.shape(outputs)}, and the labels {wanted}. Give one logit "
            "for each class, along a last axis, with the trials first."
        )
    if not labelled and found.shape != terms.weights.shape:
        raise InputError(
            f"The outputs have shape {np.shape(outputs)}, and the targets {terms.weights.shape}. "
            "Give one target for each output, with NaN for those that are not scored. Targets "
            "for every step are (trials, steps, outputs), and classes go in labels=."
        )
    if labelled and found.shape[-1] == 1:  # the log-odds of label 1
        return xp.concatenate([xp.zeros_like(found), found], axis=-1)
    return found


def log_softmax(logits: Any, xp: ModuleType = np) -> Any:
    """It keeps the digits of a confident answer's tiny loss, which 1 + loss would round away.

    >>> print(f"{log_softmax(np.float32([20, 0]))[0]:.3g}")
    -2.06e-09
    """
    best = logits.argmax(-1)[..., None]
    shifted = logits - xp.take_along_axis(logits, best, axis=-1)
    others = xp.where(xp.arange(logits.shape[-1]) == best, 0, xp.exp(shifted))
    return shifted - xp.log1p(others.sum(-1, keepdims=True))
