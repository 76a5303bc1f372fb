"""The trials from which the fresh sampler draws its minibatches."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from maxent_ppl.networks.objective import Batch, single
from maxent_ppl.tasks.losses import LossTerms
from maxent_ppl.tasks.trials import Trials

_TICKETS_A_TRIAL = 5  # on average; each trial has at least one, which bounds its weight
_LEAST_SCORE = 0.1  # of a minibatch's mean loss; a trial with no loss may still have a gradient


class TrialPool(NamedTuple):
    """Trials that are drawn by tickets, so that the hard ones can come more often.

    Where errors are rare, a few trials make nearly all of the gradient's noise. Drawing those more
    often, with a weight that is smaller in proportion, leaves the mean loss as it is.

    Attributes:
        tickets: The trial that each ticket stands for.
        weights: For each trial, the inverse of its chance of being drawn.
    """

    inputs: Float[Array, "trials ..."]
    terms: LossTerms
    tickets: Int[Array, " tickets"]
    weights: Float[Array, " trials"]

    @classmethod
    def of(cls, trials: Trials) -> "TrialPool":
        inputs, terms = single(trials.inputs), jax.tree.map(single, trials.loss_terms())
        return cls(jax.device_put(inputs), jax.device_put(terms), *_lottery(np.ones(len(trials))))

    def favouring(self, losses: Float[np.ndarray, " trials"]) -> "TrialPool":
        """The same pool, drawn by the root of these losses, as a gradient's length goes."""
        typical = np.mean(losses[np.isfinite(losses)]) if np.isfinite(losses).any() else 0
        if not typical > 0:
            return self
        tickets, weights = _lottery(np.sqrt(np.nan_to_num(losses, nan=typical, posinf=typical)))
        return self._replace(tickets=tickets, weights=weights)

    def minibatch(self, key: PRNGKeyArray, size: int, *, tagged: bool = False) -> Batch:
        """Trials with new noise, whose loss is an unbiased estimate of the pool's."""
        choice_key, noise_key = jax.random.split(key)
        rows = self.tickets[jax.random.randint(choice_key, (size,), 0, len(self.tickets))]
        terms = _weighted_rows(self.terms, rows, self.weights[rows] / size)
        tags = jnp.arange(size, dtype=jnp.uint32) if tagged else None
        return Batch(self.inputs[rows], terms, jax.random.key_data(noise_key), tags)


def hardest(batch: Batch, losses: Float[Array, " trials"], size: int, key: PRNGKeyArray) -> Batch:
    """Some of the trials, mostly hard ones, whose gradient is an unbiased estimate of the batch's.

    A forward pass costs a third of a gradient, and shows which trials have gone wrong. This is
    priority sampling (Duffield, Lund and Thorup, 2007, "Priority sampling for estimation of
    arbitrary subset sums"): a trial is taken with a chance of its score over the first priority
    that is left out, and counts by the inverse of that chance.
    """
    scores = losses / (losses.mean() + 1e-30) + _LEAST_SCORE
    priorities = scores / (1 - jax.random.uniform(key, scores.shape, jnp.float32))
    highest, rows = jax.lax.top_k(priorities, size + 1)
    threshold, rows = highest[-1], rows[:-1]
    terms = _weighted_rows(batch.terms, rows, jnp.maximum(threshold / scores[rows], 1))
    tags = None if batch.tags is None else batch.tags[rows]
    return Batch(batch.inputs[rows], terms, batch.key_data, tags)


def _weighted_rows(
    terms: LossTerms, rows: Int[Array, " chosen"], factors: Float[Array, " chosen"]
) -> LossTerms:
    terms = jax.tree.map(lambda array: array[rows], terms)
    return terms._replace(weights=jnp.einsum("t...,t->t...", terms.weights, factors))


def _lottery(
    scores: Float[np.ndarray, " trials"],
) -> tuple[Int[Array, " tickets"], Float[Array, " trials"]]:
    """The number of tickets is always the same, so that new scores cause no compilation."""
    extra = (_TICKETS_A_TRIAL - 1) * len(scores)
    counts = 1 + np.diff(np.round(extra * np.cumsum(scores) / scores.sum()), prepend=0).astype(int)
    tickets = np.repeat(np.arange(len(scores), dtype=np.int32), counts)
    return jnp.asarray(tickets), jnp.asarray(np.float32(len(tickets) / counts))
