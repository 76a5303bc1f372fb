"""How many trials keep the chains from memorising them, and the design that has that many."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from maxent_ppl.support import seeds
from maxent_ppl.support.threads import on_cores
from maxent_ppl.tasks.trials import scored_rows

from ..options import RunOptions
from ..samplers.base import Position
from .prepared import PreparedNetwork
from .supply import MAX_POOL, TrialSupply
from .target import RunDesign, Target

_MEMORISATION_TRIALS = 1024
_MAX_MEMORISATION = 0.05  # of the level; or half of the loss's standard deviation, if that is more
_ERRORS_ALLOWED_FOR = 2
_MAX_GROWTH = 16  # of the exact sampler's trials, at once


class TrialsNeeded(NamedTuple):
    """How many trials keep the chains from memorising the inputs, and the frozen noise.

    The first is hard to estimate where errors are rare, so it comes with an `error`.
    """

    for_inputs: float = 0.0
    for_noise: float = 0.0
    error: float = 0.0

    @property
    def for_exact_sampler(self) -> float:
        """Its chains can memorise both."""
        return self.for_inputs + self.for_noise

    @property
    def for_fresh_sampler(self) -> float:
        """A larger pool costs little, so this errs toward too many."""
        return self.for_inputs + _ERRORS_ALLOWED_FOR * self.error


def with_enough_trials(
    target: Target, prepared: PreparedNetwork, options: RunOptions, needed: TrialsNeeded
) -> RunDesign | None:
    """A design with more trials or with fresh noise, if one is needed and can be had."""
    design, supply = target.design, prepared.supply
    if target.is_fresh:
        ran_dry = len(target.trials) < design.num_trials / 2  # or no more would fit into memory
        if ran_dry or needed.for_fresh_sampler <= len(target.trials):
            return None
        count = _pool_size(supply, needed)
        return replace(design, num_trials=count) if count > design.num_trials else None
    if needed.for_exact_sampler <= len(target.trials):
        return None
    wanted = min(needed.for_exact_sampler, _MAX_GROWTH * design.num_trials)
    count = max(_rounded_up(wanted, supply.num_fitted), design.num_trials)
    if options.method == "exact" or _exact_sampler_can_do(count, design, prepared, needed):
        return replace(design, num_trials=count) if count > design.num_trials else None
    return replace(design, method="fresh", bounces=False, num_trials=_pool_size(supply, needed))


def _exact_sampler_can_do(
    count: int, design: RunDesign, prepared: PreparedNetwork, needed: TrialsNeeded
) -> bool:
    """Whether this many trials are affordable, and the fresh sampler would memorise no less."""
    supply = prepared.supply
    available = supply.num_fitted if supply.source is None else math.inf
    suffices = count >= max(min(needed.for_exact_sampler, available), needed.for_noise)
    return suffices and (count == design.num_trials or prepared.cost.is_cheap(count))


def _pool_size(supply: TrialSupply, needed: TrialsNeeded) -> int:
    if supply.source is None or needed.for_fresh_sampler <= supply.num_fitted:
        return supply.num_fitted
    return max(_rounded_up(needed.for_fresh_sampler, MAX_POOL), supply.num_fitted)


def _rounded_up(count: float, most: int) -> int:
    """To a power of 2, so that a small change in an estimate seldom changes the design."""
    return min(2 ** math.ceil(math.log2(np.clip(count, 1, MAX_POOL))), most)


def trials_needed(
    target: Target, prepared: PreparedNetwork, positions: list[Position], multiplier: float
) -> TrialsNeeded:
    """An estimate from how much the networks at these positions differ on single trials.

    On n trials, a draw's loss lies below its loss on new ones by about λV / n, where V is the
    variance of one trial's loss from draw to draw (Watanabe, 2010, "Asymptotic equivalence of Bayes
    cross validation and widely applicable information criterion in singular learning theory").
    """
    supply = prepared.supply
    whole_task = target.design.num_trials >= len(supply.trials) and supply.source is None
    if whole_task and (target.is_fresh or not prepared.noisy):
        return TrialsNeeded()
    unseen = np.setdiff1d(scored_rows(supply.trials), supply.rows(target.design.num_trials))
    rows = unseen if len(unseen) >= _MEMORISATION_TRIALS / 16 else scored_rows(supply.trials)
    rows = seeds.generator(0, "memorisation").permutation(rows)
    trials = supply.trials[np.resize(rows, _MEMORISATION_TRIALS)]

    def deviations(noise: int) -> Float[np.ndarray, "chains trials"]:
        key = seeds.jax_key(0, "memorisation", noise)
        losses = np.array(on_cores(lambda at: prepared.losses(at, trials, key), positions))
        return losses - losses.mean(0)

    with np.errstate(all="ignore"):
        first = deviations(0)
        second = deviations(1) if prepared.noisy else first
        whole = np.mean(np.sum(first**2 + second**2, 0)) / 2
        shared = np.sum(first * second, 0)  # what two draws of the noise have in common
        of_inputs = np.clip(shared.mean(), 0, whole)
        variances = [of_inputs, whole - of_inputs, shared.std() / math.sqrt(len(shared))]
    allowed = target.level * max(_MAX_MEMORISATION, 0.5 / math.sqrt(1 + multiplier * target.level))
    counts = multiplier * np.array(variances) / (len(positions) - 1) / allowed
    needed = TrialsNeeded(*np.nan_to_num(counts, nan=MAX_POOL, posinf=MAX_POOL))
    return needed._replace(for_inputs=0.0, error=0.0) if whole_task else needed
