"""Which sampler runs, on how many trials, at which level, and how its steps use those trials."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import jax
import numpy as np
from jaxtyping import Float

from maxent_ppl.networks.objective import Batch
from maxent_ppl.support import seeds
from maxent_ppl.support.errors import InputError
from maxent_ppl.tasks.trials import Trials, scored_rows

from ..convergence import STEP_FACTORS
from ..options import RunOptions
from ..potential import loss_and_gradient
from ..samplers import bouncy
from ..samplers.base import Method, Position, Sampler
from ..samplers.exact import USUAL_LEAPFROG_STEPS, ExactSampler
from ..samplers.fresh import TARGET_LEVERAGE, TARGET_ROUGHNESS, FreshSampler
from ..samplers.pool import TrialPool
from .cost import FreshSizes
from .prepared import PreparedNetwork
from .runner import Runner

_RESOLVED = 1e-11  # the least loss that float32 resolves, over the targets' mean square
_LEAST_LOSS = 1e-11  # stands in for a loss of 0 in a ratio
# A noisy network's own loss is taken from enough single trials to know it to this share.
_LEVEL_PRECISION, _MIN_EVALUATIONS, _MAX_EVALUATIONS = 0.02, 2**14, 2**17
_SLOW_STEP_SECONDS = 0.04  # nominal; a long trajectory of such steps would overrun a budget
_CHUNK = 4096  # trials that are scored between two looks at the budget
# Values of `_unevenness` from which hard trials are drawn more often, a step takes more trials, and
# most of those are only run forward.
_WORTH_FAVOURING, _WORTH_MORE_TRIALS, _WORTH_SCREENING = 3.0, 2.5, 10.0
_MORE_TRIALS, _SCREENING = 4, 8
_LIMITING_LEVERAGE = 0.75 * TARGET_LEVERAGE  # below it, stability is what limits the step
_LEAST_LOAD_BY_CHANCE = 1 / 3  # the leverage over its target, where rare errors limit the step

_SMALL_MINIBATCHES, _SHORT_HISTORIES = (2, 4, 8, 16), (8, 16, 32)
_LEVERAGE_MARGIN = 0.3
_WORTH_COMPILING = 0.8  # the new cost of a step over the old
_WORTH_BOUNCING = 0.5  # the cost of a unit of time with bounces, over that with leapfrog steps


@dataclass(frozen=True, kw_only=True)
class RunDesign:
    """The choices of a run: which sampler, on how many trials, at which level.

    Attributes:
        level: None for the network's own loss on those trials.
        sizes: The fresh sampler's, if they are not the usual ones.
        bounces: Whether the exact sampler bounces, in place of making leapfrog steps.
    """

    method: Method
    num_trials: int
    level: float | None
    sizes: FreshSizes | None = None
    bounces: bool = False


@dataclass(frozen=True, kw_only=True)
class Target:
    """The distribution that the chains sample, with the sampler that is set up for it.

    Attributes:
        trials: The trials that the chains see.
        own_losses: The network's loss on each of them, for the fresh sampler.
    """

    design: RunDesign
    sampler: Sampler
    trials: Trials
    own_loss: float
    level: float
    step_seconds: float
    own_losses: Float[np.ndarray, " trials"] | None = None

    @property
    def first_loss(self) -> float:
        """The loss from which chains that start at the network are brought to the level."""
        return max(self.own_loss, self.level) if np.isfinite(self.own_loss) else self.level

    @property
    def is_fresh(self) -> bool:
        return self.design.method == "fresh"

    @property
    def is_tested_along_a_chain(self) -> bool:
        """Whether the network is ranked along an exact chain through it, and not among the draws.

        A bouncing chain is often caught near the network, and would then find no structure.
        """
        return not (self.is_fresh or self.design.bounces)

    @property
    def cost_of_shorter_steps(self) -> float:
        """The factor by which the chains that measure the bias raise the number of steps."""
        return float(np.mean(np.reciprocal(STEP_FACTORS))) if self.is_fresh else 1.0


def first_design(prepared: PreparedNetwork, options: RunOptions) -> RunDesign:
    """The exact sampler wherever it is cheap, on as few trials as may do."""
    supply, everything = prepared.supply, prepared.supply.num_fitted
    # Without held-out trials, these are the whole task, and none of them may be left out.
    may_leave_out = supply.held_out.any() or supply.source is not None or supply.complete
    count = prepared.num_trials if may_leave_out else everything
    if options.method == "exact":
        count = everything if supply.source is None else count
    elif options.method == "fresh" or not prepared.cost.is_cheap(prepared.merged_count or count):
        return RunDesign(method="fresh", num_trials=everything, level=options.level)
    return RunDesign(method="exact", num_trials=count, level=options.level)


def target_of(design: RunDesign, prepared: PreparedNetwork, runner: Runner) -> Target:
    supply, own_losses = prepared.supply, None
    sampler: Sampler
    if design.num_trials <= supply.num_fitted:
        trials = supply.trials[supply.rows(design.num_trials)]
    else:
        trials = runner.store.trials(
            f"pool-{design.num_trials}", partial(supply.draw, design.num_trials)
        )
        if len(trials) < supply.num_fitted:  # the generator has run dry
            trials = supply.trials[~supply.held_out]
    if design.method == "exact":
        known = len(trials) == prepared.num_trials
        potential = prepared.potential if known else prepared.potential_on(trials)
        kind = bouncy.BouncySampler if design.bounces else ExactSampler
        sampler = kind(jax.device_put(potential), prepared.held)
        own_loss = float(loss_and_gradient(potential, prepared.position)[0])
        seconds = prepared.cost.exact_step(sampler.trials_a_gradient)
        seconds *= bouncy.STEP_COST if design.bounces else 1
        if seconds > _SLOW_STEP_SECONDS:
            sampler = replace(sampler, max_leapfrog_steps=USUAL_LEAPFROG_STEPS)
    else:
        sizes = design.sizes or prepared.cost.usual_sizes
        own_losses = _own_losses(prepared, runner, trials)
        sampler = _fresh_sampler(prepared, TrialPool.of(trials), sizes)
        own_loss = float(own_losses.mean())
        seconds = prepared.cost.fresh_step(sizes)
    level = design.level or own_loss
    _require_resolved(level, trials)
    return Target(
        design=design,
        sampler=sampler,
        trials=trials,
        own_loss=own_loss,
        level=level,
        step_seconds=seconds,
        own_losses=own_losses,
    )


def _require_resolved(level: float, trials: Trials) -> None:
    if not np.isfinite(level):
        raise InputError(
            "The network's loss is not finite on some of the trials: its activity overflows in "
            "single precision. Check the scale of the weights and the inputs, or give a level."
        )
    if level <= _RESOLVED * np.nanmean(np.asarray(trials[:_CHUNK].targets) ** 2):
        raise InputError(
            f"A loss of {level:.3g} is below what single precision resolves, and an exact fit "
            "forces unlimited information. Give a level: the loss that counts as doing the task."
        )


def _fresh_sampler(prepared: PreparedNetwork, pool: TrialPool, sizes: FreshSizes) -> FreshSampler:
    return FreshSampler(
        jax.device_put(prepared.potential),
        prepared.held,
        pool,
        minibatch_size=sizes.minibatch,
        history=sizes.history,
        screening=sizes.screening,
        tags_trials=prepared.noisy
        and (sizes.screening > 1 or prepared.potential.objective.code.shares_noise),
    )


def _own_losses(
    prepared: PreparedNetwork, runner: Runner, trials: Trials
) -> Float[np.ndarray, " trials"]:
    """The network's loss on each trial, averaged over its noise."""
    if not prepared.noisy:
        return _losses(prepared, runner, "own", trials, [prepared.position])[0]
    positions, repeats = [prepared.position], math.ceil(_MIN_EVALUATIONS / len(trials))
    losses = _losses(prepared, runner, "own", trials, positions, repeats)
    if np.isfinite(losses).all() and losses.any():
        wanted = min(_unevenness(losses) / _LEVEL_PRECISION**2, _MAX_EVALUATIONS)
        if (more := math.ceil(wanted / len(trials)) - len(losses)) > 0:
            others = _losses(prepared, runner, "own-again", trials, positions, more)
            losses = np.concatenate([losses, others])
    return losses.mean(0)


def _unevenness(
    losses: Float[np.ndarray, "... trials"], chances: Float[np.ndarray, " trials"] | None = None
) -> float:
    """The mean square over the squared mean. If a share s of trials has all the loss, it is 1 / s.

    With the `chances` with which a pool draws the trials, it is that of the reweighted losses.
    """
    oversampling = 1.0 if chances is None else len(chances) * chances
    return float(np.mean(losses**2 / oversampling) / np.mean(losses) ** 2)


def favouring_hard_trials(
    target: Target,
    prepared: PreparedNetwork,
    runner: Runner,
    name: str,
    *,
    positions: list[Position],
    leverage: float,
) -> Target:
    """If a few trials make most of the loss, the pool is drawn by their loss in these networks.

    If it is largely chance which trials those are, each step takes more trials, to meet them.
    """
    own, sampler = target.own_losses, target.sampler
    if own is None or not isinstance(sampler, FreshSampler) or not np.isfinite(own).all():
        return target
    sample = _losses(prepared, runner, name, target.trials, positions[:1])
    if not (np.isfinite(sample).all() and sample.any()) or _unevenness(sample) <= _WORTH_FAVOURING:
        return target
    others = _losses(prepared, runner, f"{name}-others", target.trials, positions[1:])
    known = np.vstack([own * target.level / max(target.own_loss, _LEAST_LOSS), others])
    unforeseen = _unevenness(sample, 1 / np.asarray(sampler.pool.favouring(known.mean(0)).weights))
    pool = sampler.pool.favouring(np.vstack([known, sample]).mean(0))
    target = replace(target, sampler=replace(sampler, pool=pool))
    # A pilot that stayed below the level met few errors, and may have made the steps too cheap.
    were_cheapened = target.step_seconds < prepared.cost.fresh_step(prepared.cost.usual_sizes)
    may_grow = target.design.sizes is None or were_cheapened
    if may_grow and (sizes := _larger_steps(prepared, unforeseen, leverage)):
        return _resized(target, prepared, sizes)
    return target


def without_idle_trials(
    target: Target, prepared: PreparedNetwork, leverage: float, roughness: float
) -> Target | None:
    """The usual sizes again, if the step took more trials and stability kept it from growing.

    That cannot be foreseen, since the noise of a small minibatch hides the stiffness. Where
    errors are very rare, the leverage is often low by chance, so the roughness must confirm it.
    """
    sizes, usual = target.design.sizes, prepared.cost.usual_sizes
    if sizes is None or sizes.minibatch * sizes.screening <= usual.minibatch:
        return None
    noise_load, stability_load = leverage / TARGET_LEVERAGE, roughness / TARGET_ROUGHNESS
    if leverage <= _LIMITING_LEVERAGE and noise_load < max(stability_load, _LEAST_LOAD_BY_CHANCE):
        return _resized(target, prepared, usual)
    return None


def _resized(target: Target, prepared: PreparedNetwork, sizes: FreshSizes) -> Target:
    assert isinstance(target.sampler, FreshSampler)
    return replace(
        target,
        design=replace(target.design, sizes=sizes),
        sampler=_fresh_sampler(prepared, target.sampler.pool, sizes),
        step_seconds=prepared.cost.fresh_step(sizes),
    )


def _larger_steps(
    prepared: PreparedNetwork, unevenness: float, leverage: float
) -> FreshSizes | None:
    """More trials a step, if rare ones limit its length.

    A forward pass costs a third of a gradient, so screening pays only where hard trials are very
    rare. Elsewhere it leaves more noise than the same time spent on gradients would.
    """
    if unevenness <= _WORTH_MORE_TRIALS or leverage <= _LIMITING_LEVERAGE:
        return None
    usual = prepared.cost.usual_sizes
    screening = _SCREENING if unevenness > _WORTH_SCREENING and _can_screen(prepared) else 1
    minibatch = _MORE_TRIALS * usual.minibatch // screening
    return usual._replace(minibatch=minibatch, screening=screening)


def _can_screen(prepared: PreparedNetwork) -> bool:
    """A noisy model of the user's own must run on one trial at a time, which not every one can."""
    objective = prepared.potential.objective
    if prepared.cost.on_host or not prepared.noisy or objective.code.shares_noise:
        return not prepared.cost.on_host
    batches = Batch(objective.inputs, objective.terms, objective.keys)
    batch = jax.tree.map(lambda array: array[0], batches)
    batch = batch._replace(tags=np.arange(len(batch.inputs), dtype=np.uint32))
    try:
        jax.eval_shape(prepared.potential.batch_losses, prepared.position, batch)
    except (TypeError, ValueError, IndexError, RuntimeError):
        return False
    return True


def _losses(
    prepared: PreparedNetwork,
    runner: Runner,
    name: str,
    trials: Trials,
    positions: list[Position],
    repeats: int = 1,
) -> Float[np.ndarray, "evaluations trials"]:
    """Each trial's loss at each position, this many times over, with new noise every time."""
    shares = trials.loss_terms().weights.reshape(len(trials), -1).sum(1)
    scored = scored_rows(trials)
    chunks = np.array_split(scored, min(math.ceil(repeats * len(scored) / _CHUNK), len(scored)))

    def of_chunk(number: int, rows: np.ndarray, network: int) -> np.ndarray:
        some, key = trials[np.tile(rows, repeats)], seeds.jax_key(0, name, number, network)
        losses = prepared.losses(positions[network], some, key).reshape(repeats, -1)
        return losses * shares[rows].sum() * len(trials) / len(rows)  # as shares of the whole

    work = {
        f"losses-{name}-{len(trials)}-{network}-{number}": partial(of_chunk, number, rows, network)
        for network in range(len(positions))
        for number, rows in enumerate(chunks)
    }
    found = np.concatenate(runner.compute("Scoring the trials", work), axis=1)
    losses = np.zeros((repeats * len(positions), len(trials)))
    losses[:, scored] = found.reshape(len(losses), -1)
    return losses


def with_bounces(
    target: Target, positions: list[Position], step_size: float, mean_force: float
) -> RunDesign | None:
    """Where rare cliffs keep the leapfrog steps far shorter than the usual forces would."""
    cost = bouncy.STEP_COST * step_size / bouncy.expected_step_size(mean_force)
    if cost < _WORTH_BOUNCING and bouncy.can_bounce(target.sampler.potential, positions):
        return replace(target.design, bounces=True)
    return None


def with_cheaper_steps(
    target: Target, prepared: PreparedNetwork, leverage: float, memory: float
) -> RunDesign | None:
    """Where stability and not noise limits the step size, fewer trials can go into a step.

    The leverage goes as the inverse of both the minibatch and the `memory`, in steps.
    """
    usual = prepared.cost.usual_sizes
    least = usual.minibatch * memory * leverage / (_LEVERAGE_MARGIN * TARGET_LEVERAGE)
    enough = [
        FreshSizes(minibatch=minibatch, history=history)
        for minibatch, history in product(_SMALL_MINIBATCHES, _SHORT_HISTORIES)
        if minibatch * min(history, memory) >= least
    ]
    sizes = min([usual, *enough], key=prepared.cost.fresh_step)
    if prepared.cost.fresh_step(sizes) > _WORTH_COMPILING * target.step_seconds:
        return None
    return replace(target.design, sizes=sizes)
