"""The loss of a network's outputs on trials, in NumPy or in JAX."""

from types import ModuleType
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import AnyArray

_Array = TypeVar("_Array", bound=AnyArray)


class LossTerms(NamedTuple):
    """The arrays that define the loss on a set of trials. Each has the trials first.

    It is a pytree, so it can be sliced into batches. It can also be padded with rows of zeros,
    which add nothing to the loss.

    Attributes:
        weights: Each entry's share of the loss, in the shape of `targets` or of `labels`. They sum
            to 1 over all the trials.
        targets: (trials, outputs) or (trials, steps, outputs), with 0 where nothing is scored.
        labels: (trials,) or (trials, steps), with 0 where nothing is scored. Exactly one of
            `targets` and `labels` is None.
        last_steps: The index of each trial's last step, or None if all trials have the same length.
    """

    weights: Float[AnyArray, "trials ..."]
    targets: Float[AnyArray, "trials *steps outputs"] | None
    labels: Int[AnyArray, " trials *steps"] | None
    last_steps: Int[AnyArray, " trials"] | None


def trial_losses(outputs: _Array, terms: LossTerms, xp: ModuleType = np) -> _Array:
    """Return each trial's share of the loss, (trials,). With ``xp=jax.numpy``, JAX can trace it.

    Outputs that are not scored do not matter, even if they are not finite.

    >>> terms = LossTerms(np.array([[0.5], [0.5], [0]]), np.ones((3, 1)), None, None)
    >>> trial_losses(np.array([[3.0], [1.0], [np.nan]]), terms)
    array([2., 0., 0.])
    """
    outputs, scored = aligned(outputs, terms, xp), terms.weights > 0
    # Unscored outputs are zeroed first, since a NaN that is masked later still spoils the gradient.
    if terms.labels is None:
        errors = (xp.where(scored, outputs, 0) - terms.targets) ** 2
    else:
        logs = log_softmax(xp.where(scored[..., None], outputs, 0), xp)
        errors = -xp.take_along_axis(logs, terms.labels[..., None], axis=-1)[..., 0]
    return (terms.weights * errors).sum(tuple(range(1, errors.ndim)))


def aligned(outputs: _Array, terms: LossTerms, xp: ModuleType = np) -> _Array:
    """Select and reshape the outputs to match the targets, or to give logits for each label."""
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
    if labelled and found.shape[-1] == 1:  # a single output is the log-odds of label 1
        return xp.concatenate([xp.zeros_like(found), found], axis=-1)
    return found


def log_softmax(logits: _Array, xp: ModuleType = np) -> _Array:
    """A log-softmax that uses log1p, so that a confident answer's tiny loss is not rounded to 0.

    >>> print(f"{log_softmax(np.float32([20, 0]))[0]:.3g}")
    -2.06e-09
    """
    best = logits.argmax(-1)[..., None]
    shifted = logits - xp.take_along_axis(logits, best, axis=-1)
    others = xp.where(xp.arange(logits.shape[-1]) == best, 0, xp.exp(shifted))
    return shifted - xp.log1p(others.sum(-1, keepdims=True))
