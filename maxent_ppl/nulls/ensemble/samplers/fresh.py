"""The fresh sampler: Langevin dynamics on the expected loss, with new trials at every step.

The noise of a minibatch's gradient heats the directions that the task constrains. A friction
equal to half of that noise's covariance takes the heat out again (Matthews and Weare, 2018,
"Langevin Markov chain Monte Carlo with stochastic gradients", arXiv:1805.08863). Here the
covariance is estimated from the differences between several minibatches at each of the last steps.

With a step h, minibatch j of k gives the kick aⱼ = hλgⱼ / k. The rows of B are the contrasts among
the kicks of each of the last K steps, so that BᵀB / K estimates the covariance of their sum s. With
M = BᵀB / 4K, the momentum v becomes

    (1 + (1 + θ) M)⁻¹ [(1 - (1 - θ) M) v - s]  =  y - Bᵀ (4K / (1 + θ) + BBᵀ)⁻¹ B y - c v,

where c = (1 - θ) / (1 + θ) and y = (1 + c) v - s. Every θ keeps Einstein's relation between drift
and diffusion, and gives the weights a mass of 1 + θM. The paper has θ = 0. The stiffest directions
have the noisiest gradients, so with θ > 0 they become heavy and no longer limit the step.

The rows of B are kept whole, and projected onto the spheres only where the chain is now. A row that
was projected where it was made would lean toward the normal there. The chain curves away from that
normal, so the friction would oppose the turning, and weaken the task's pull by up to a fifth. The
surfaces of equal loss are curved too, so K is also kept short in time.

A very long kick damps itself so much that it would only freeze the chain, in the very place that it
must leave. So kicks are cut to the length at which they lose four fifths. The whole change of the
momentum has the same limit, since a steep force that all minibatches share meets no friction.

No Metropolis test corrects it, so its distribution has a bias that vanishes with the step size.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy.linalg import helmert

from ..potential import Potential, loss_and_gradient
from .base import (
    FRICTION,
    MAX_ENERGY,
    AdaptationState,
    ChainSpec,
    Info,
    KernelParameters,
    Method,
    Position,
    StageLength,
    Vector,
    along_geodesics,
    as_info,
    with_springs_moved,
)
from .pool import TrialPool, hardest

MINIBATCHES = 4
INERTIA = 0.25  # θ
_REFLECTED = (1 - INERTIA) / (1 + INERTIA)  # c
_CONTRASTS = math.sqrt(MINIBATCHES / (MINIBATCHES - 1)) * helmert(MINIBATCHES).astype(np.float32)
_FILLS_A_CACHE = 32  # trials; minibatches of this size are faster one after another
_TRIALS_FOR_A_LOSS = 8192
_LONGEST_KICK = 2.0  # over the root of 4K / (1 + θ)

# The step size is the longest that meets both targets. A kick's leverage is the share by which it
# is cut or damps itself, and so by which its trials count too little. Roughness is one minus the
# correlation of successive forces, which for a frequency ω is 1 - cos(hω).
TARGET_LEVERAGE, TARGET_ROUGHNESS = 0.13, 0.25
_WEAKER_WHEN_COLD = 64  # the squared force in equilibrium, over that soon after the start
_MAX_STEP_SIZE, _MAX_STEP_SIZE_WITH_SPRINGS = 0.3, 0.04
# The time that the K steps cover. Past it, the bias from old rows stops growing with the step, and
# so chains with two step sizes would not show it.
_MEMORY_TIME, _LEAST_MEMORY = 0.12, 8  # the second is in steps
_STEP_GAIN, _LATE_STEP_GAIN = 0.3, 0.1  # the second is for the second half of a stretch
_MAX_LOAD = 4.0  # the factor by which one stage counts as missing a target, at most
_SPRING_GAIN = 0.3
_FORCE_MEMORY = 0.8
_SPEED_LIMITS = 0.2, 2.5

_MULTIPLIER_GAIN = 0.25  # for a stage that lasts at least the following time
_RESPONSE_TIME = 0.4
_GAIN_HALVED_AFTER = 8  # stages of drawing


class FreshState(NamedTuple):
    """`contrasts` is B before its projection, and `gram` is its BBᵀ. Each step renews some rows.

    B is stored by the rows of the position, so that one pass over it gives its products by group.
    """

    position: Vector
    momentum: Vector
    last_kick: Vector
    contrasts: Float[Array, "rows history width"]
    gram: Float[Array, "history history"]
    num_steps: Int[Array, ""]
    overflowed: Bool[Array, ""]


def _share_within(vectors: Float[Array, "... rows width"], longest: Array) -> Array:
    """The factor, of at most 1, that leaves each vector no longer than this."""
    return jnp.minimum(1, longest / (jnp.linalg.norm(vectors, axis=(-2, -1)) + 1e-30))


def step(
    sampler: "FreshSampler", state: FreshState, parameters: KernelParameters, key: PRNGKeyArray
) -> tuple[FreshState, dict[str, Array]]:
    """One iteration. It is a pure function, so `jax.vmap` can batch it over chains."""
    potential, position = sampler.potential, state.position
    spheres, times = potential.spheres, parameters.step_size * parameters.speeds
    trials_key, refresh_key = jax.random.split(key)

    def of_minibatch(key: PRNGKeyArray) -> tuple[Array, Vector]:
        size, screening = sampler.minibatch_size, sampler.screening
        batch = sampler.pool.minibatch(key, screening * size, tagged=sampler.tags_trials)
        if screening == 1:
            loss, gradient = potential.batch_loss_and_gradient(position, batch)
        else:
            losses = potential.batch_losses(position, batch)
            batch = hardest(batch, losses, size, jax.random.fold_in(key, screening))
            loss, gradient = losses.sum(), potential.batch_loss_and_gradient(position, batch)[1]
        return loss, spheres.off_axis(gradient)

    keys = jax.random.split(trials_key, MINIBATCHES)
    if sampler.minibatch_size >= _FILLS_A_CACHE and jax.default_backend() == "cpu":
        losses, gradients = jax.lax.map(of_minibatch, keys)
    else:
        losses, gradients = jax.vmap(of_minibatch)(keys)
    finite = jnp.isfinite(losses).all() & jnp.isfinite(jnp.sum(gradients**2))
    losses, gradients = jnp.where(finite, losses, 0), jnp.where(finite, gradients, 0)
    slopes = jax.vmap(spheres.tangent, (None, 0))(position, gradients)
    memory = jnp.minimum(jnp.round(parameters.memory), sampler.history)
    longest = _LONGEST_KICK * jnp.sqrt(4 * memory / (1 + INERTIA))
    scale = parameters.multiplier / MINIBATCHES * spheres.spread(times)
    shares = _share_within(scale * gradients, longest)
    scale *= shares[:, None, None]
    springs = jax.grad(potential.springs_and_matched, has_aux=True)
    pull, matched = springs(position, parameters.centres)
    # On a CPU, XLA adds large arrays far faster than it sums one along its first axis.
    kick = sum(scale * slopes, spheres.spread(times) * spheres.tangent(position, pull))

    # Update B and BBᵀ. The same pass over B gives B y, and B's parts along the spheres' normals.
    newest = jnp.tensordot(_CONTRASTS, scale * gradients, 1)
    row = len(newest) * (state.num_steps % sampler.history)
    contrasts = jax.lax.dynamic_update_slice_in_dim(state.contrasts, newest.swapaxes(0, 1), row, 1)
    y = (1 + _REFLECTED) * state.momentum - kick
    by_row = jnp.einsum("rhw,rcw->rhc", contrasts, jnp.stack([*newest, y, position], 1))
    overlaps, along_y = by_row[..., :-2].sum(0), by_row[..., -2].sum(0)
    radial = spheres.by_group(by_row[..., -1]).T / jnp.sqrt(spheres.sizes)
    gram = jax.lax.dynamic_update_slice_in_dim(state.gram, overlaps, row, 1)
    gram = jax.lax.dynamic_update_slice_in_dim(gram, overlaps.T, row, 0)

    # y lies along the spheres, and the momentum is projected below, so only BBᵀ needs projecting.
    recent = (state.num_steps - jnp.arange(len(gram)) // len(newest)) % sampler.history < memory
    projected = (gram - radial @ radial.T) * jnp.outer(recent, recent)
    projected_overlaps = jax.lax.dynamic_slice_in_dim(projected, row, len(newest), 1)
    ridge = 4 * jnp.minimum(state.num_steps + 1, memory) / (1 + INERTIA)
    system = projected + ridge * jnp.eye(len(gram), dtype=jnp.float32)
    sides = jnp.column_stack([projected_overlaps, recent * along_y])
    solved = cho_solve(cho_factor(system, lower=True), sides)
    # With the coefficients repeated for each row, XLA does not transpose B.
    coefficients = jnp.broadcast_to(solved[:, -1], contrasts.shape[:2])
    change = -kick - jnp.einsum("rh,rhw->rw", coefficients, contrasts)
    share_of_change = _share_within(change, longest)
    momentum = state.momentum + share_of_change * change
    # Where the activity overflows, the chain turns back once, as from a wall.
    turned = jnp.where(state.overflowed, state.momentum, -state.momentum)
    momentum = jnp.where(finite, momentum, turned)

    kept = spheres.spread(jnp.exp(-FRICTION * times))
    momentum = kept * momentum + jnp.sqrt(1 - kept**2) * spheres.normal(refresh_key)
    momentum, walls_key = spheres.tangent(position, momentum), jax.random.fold_in(refresh_key, 0)
    moved, momentum = along_geodesics(spheres, position, momentum, times, walls_key)

    hat = jax.lax.dynamic_slice_in_dim(solved[:, :-1], row, len(newest), 0)
    leverages = 1 - shares * share_of_change * (1 - jnp.diag(_CONTRASTS.T @ hat @ _CONTRASTS))
    squared_forces = shares**2 @ jax.vmap(spheres.sums)(slopes**2)
    noise = jnp.trace(jax.lax.dynamic_slice_in_dim(projected_overlaps, row, len(newest), 0))
    # Each kick counts with a length of about 1 at most, so that a rare one cannot decide a mean.
    squared_kick = jnp.vdot(kick, kick)
    discount = 1 / (1 + (squared_kick + jnp.vdot(state.last_kick, state.last_kick)) / (4 * memory))
    info = {
        "loss": losses.mean(),
        "matched": matched,
        "rejected": jnp.float32(~finite),
        "gradients": jnp.float32(1),
        "squared_forces": discount * squared_forces,
        "weighted_leverage": jnp.mean(losses * leverages),
        "squared_kick": discount * squared_kick,
        "change_of_force": discount * (squared_kick - noise - jnp.vdot(kick, state.last_kick)),
    }
    return FreshState(moved, momentum, kick, contrasts, gram, state.num_steps + 1, ~finite), info


@jax.jit
def _steps(
    sampler: "FreshSampler",
    state: FreshState,
    parameters: KernelParameters,
    key: PRNGKeyArray,
    start: int,
    stop: int,
) -> tuple[FreshState, dict[str, Array]]:
    def one(index: int, carried: tuple[FreshState, dict[str, Array]]) -> tuple:
        state, info = step(sampler, carried[0], parameters, jax.random.fold_in(key, index))
        return state, jax.tree.map(jnp.add, carried[1], info)

    scalars = "loss", "rejected", "gradients", "weighted_leverage", "squared_kick"
    totals = dict.fromkeys([*scalars, "change_of_force"], jnp.float32(0))
    totals |= {"matched": 0 * parameters.centres, "squared_forces": 0 * parameters.speeds}
    return jax.lax.fori_loop(start, stop, one, (state, totals))


@jax.jit
def _mean_loss(sampler: "FreshSampler", position: Vector, keys: PRNGKeyArray) -> Float[Array, ""]:
    def of_minibatch(key: PRNGKeyArray) -> Array:
        batch = sampler.pool.minibatch(key, sampler.minibatch_size, tagged=sampler.tags_trials)
        return sampler.potential.batch_loss_and_gradient(position, batch)[0]

    return jax.lax.map(of_minibatch, keys).mean()


def leverage(info: Info) -> np.ndarray:
    """The kicks' mean leverage, weighted by their loss."""
    with np.errstate(invalid="ignore"):  # where every step overflowed
        return np.nan_to_num(info["weighted_leverage"] / np.maximum(info["loss"], 1e-30))


def roughness(info: Info) -> np.ndarray:
    """One minus the correlation of successive forces."""
    return info["change_of_force"] / np.maximum(info["squared_kick"], 1e-30)


def load(info: Info, *, on_a_path: bool = False) -> np.ndarray:
    """How far the step size exceeds the stricter of its two targets. It is 1 when it is right.

    The roughness's noise does not fall with the step, and could shorten it without end. But in
    equilibrium the mean squared force is the sum of all ω², so the true roughness is at most half
    of the squared kick. Off a path, the chains may still be as cold as they started.
    """
    most = info["squared_kick"] / 2 * (1 if on_a_path else _WEAKER_WHEN_COLD)
    rough = np.minimum(roughness(info), most)
    return np.maximum(leverage(info) / TARGET_LEVERAGE, rough / TARGET_ROUGHNESS)


_static = partial(field, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FreshSampler:
    """A `Sampler` of exp(-λL), for the mean loss over the pool and over the network's noise.

    Attributes:
        potential: Its own few trials serve only to guess the first step size.
        held: The values at which the matched statistics are to be held.
        history: The number of steps whose rows are stored, and so the largest K.
        screening: How many trials are run forward for each whose gradient is taken.
        tags_trials: Whether the network gets a `TrialNoise` in place of a key.
    """

    potential: Potential
    held: Float[np.ndarray, " matched"]
    pool: TrialPool
    minibatch_size: int = _static()
    history: int = _static()
    screening: int = _static(default=1)
    tags_trials: bool = _static(default=False)

    method: ClassVar[Method] = "fresh"
    state_type: ClassVar[type] = FreshState

    @property
    def trials_a_gradient(self) -> int:
        return MINIBATCHES * self.minibatch_size * self.screening

    def _longest_step(self, speeds: np.ndarray) -> float:
        longest = _MAX_STEP_SIZE_WITH_SPRINGS if len(self.held) else _MAX_STEP_SIZE
        return longest / float(speeds.max())

    def first_step_size(self, position: Position, multiplier: float, typical_loss: float) -> float:
        """Stable for a network of typical stiffness, and with kicks that are not much above 1."""
        gradient = loss_and_gradient(self.potential, position)[1]
        slope = float(np.linalg.norm(self.potential.spheres.tangent(position, gradient)))
        limits = 0.5 / math.sqrt(1 + multiplier * typical_loss), 1 / (multiplier * slope + 1e-30)
        return min(*limits, self._longest_step(np.ones(1)))

    def loss_at(self, position: Position, key: PRNGKeyArray) -> Float[np.ndarray, ""]:
        """The expected loss of one network, from many minibatches."""
        keys = jax.random.split(key, _TRIALS_FOR_A_LOSS // self.minibatch_size)
        return np.asarray(_mean_loss(self, position, keys))

    def schedule(self, num_steps: float, step_size: float) -> StageLength:
        return {"iterations": max(round(num_steps), 1), "max_leapfrog_steps": 1}

    def init(self, position: Position, momentum: Position) -> FreshState:
        (rows, width), stored = position.shape, (MINIBATCHES - 1) * self.history
        return FreshState(
            position=jnp.asarray(position),
            momentum=jnp.asarray(momentum),
            last_kick=jnp.asarray(np.zeros(position.shape, np.float32)),
            contrasts=jnp.asarray(np.zeros((rows, stored, width), np.float32)),
            gram=jnp.asarray(np.zeros((stored, stored), np.float32)),
            num_steps=jnp.asarray(np.int32(0)),
            overflowed=jnp.asarray(np.False_),
        )

    def run(
        self,
        state: FreshState,
        adaptation: AdaptationState,
        spec: ChainSpec,
        key: PRNGKeyArray,
        iterations: range,
    ) -> tuple[FreshState, Info]:
        parameters = KernelParameters.of(adaptation)
        state, totals = _steps(self, state, parameters, key, iterations.start, iterations.stop)
        return state, as_info(totals)

    def means(self, sums: Info, iterations: int) -> Info:
        """A step that overflowed has no loss, and must not count as one of 0."""
        info = {name: total / iterations for name, total in sums.items()}
        finite = 1 - info["rejected"]
        for name in ("loss", "weighted_leverage"):
            info[name] = info[name] / finite if finite else np.array(np.inf)
        return info

    def at_multiplier(self, adaptation: AdaptationState, multiplier: float) -> AdaptationState:
        """When λ rises the kicks keep their length. Otherwise their leverage would rise, then the
        loss, and then λ again. When λ falls the step grows only as stability allows."""
        ratio = adaptation.multiplier / multiplier
        step_size = adaptation.step_size * min(ratio, math.sqrt(ratio))
        step_size = min(step_size, self._longest_step(adaptation.speeds))
        return adaptation._replace(multiplier=float(multiplier), step_size=step_size)

    def adapted(
        self, adaptation: AdaptationState, info: Info, spec: ChainSpec, stage: int
    ) -> AdaptationState:
        duration = spec.iterations * adaptation.step_size
        if info["rejected"] == 1:
            return adaptation
        if spec.adapt:
            adaptation = self._rebalanced(adaptation, info["squared_forces"])
            on_a_path = spec.multipliers is not None
            late = not on_a_path and stage >= spec.num_stages // 2
            overload = float(load(info, on_a_path=on_a_path)) / spec.step_factor**2
            overload = float(np.clip(overload, 1 / _MAX_LOAD, _MAX_LOAD))
            # The load has a long upper tail, so this aims at its mean and not at its logarithm's.
            change = (_LATE_STEP_GAIN if late else _STEP_GAIN) * (1 - overload)
            step_size = adaptation.step_size * math.exp(change)
            longest = spec.step_factor * self._longest_step(adaptation.speeds)
            step_size = min(step_size, longest)
            memory = max(spec.step_factor * _MEMORY_TIME / step_size, _LEAST_MEMORY)
            memory = float(min(memory, self.history))  # as it comes back from a file
            adaptation = adaptation._replace(step_size=step_size, memory=memory)
            adaptation = with_springs_moved(
                adaptation, info, self.potential, self.held, _SPRING_GAIN
            )
        if spec.levels is None:
            return adaptation
        gain = _MULTIPLIER_GAIN * min(duration / _RESPONSE_TIME, 1)
        if spec.adapt:
            return self._steered(adaptation, float(info["loss"]), spec.levels[stage], gain)
        # While drawing, the gain falls as in Robbins and Monro's method, so that λ settles. The
        # kicks keep their length exactly, since the measure of the bias compares two such lengths.
        gain /= 2 + (spec.stages_before + stage) / _GAIN_HALVED_AFTER
        steered = self._steered(adaptation, float(info["loss"]), spec.levels[stage], gain)
        step_size = adaptation.step_size * adaptation.multiplier / steered.multiplier
        return steered._replace(step_size=min(step_size, self._longest_step(steered.speeds)))

    def _rebalanced(self, adaptation: AdaptationState, forces: np.ndarray) -> AdaptationState:
        """The step is limited by Σ speed² force², and a group mixes in a time of 1 / speed. The
        least mean time at a given limit has speeds that go as the cube root of 1 / force²."""
        if not (np.isfinite(forces).all() and forces.any()):
            return adaptation
        shares = forces / forces.sum()
        if adaptation.squared_forces.any():
            shares = _FORCE_MEMORY * adaptation.squared_forces + (1 - _FORCE_MEMORY) * shares
        importance = self.potential.spheres.shares_of_arrays  # statistics are taken array by array
        speeds = np.cbrt(importance / (shares + 1e-6))
        speeds = np.clip(speeds * np.average(1 / speeds, weights=importance), *_SPEED_LIMITS)
        return adaptation._replace(squared_forces=shares, speeds=speeds)

    def _steered(
        self, adaptation: AdaptationState, loss: float, level: float, gain: float
    ) -> AdaptationState:
        """A damped Newton step on the dual, in which d E[L] / d ln λ = -Var(λL) / λ.

        Noisy losses cannot show Var(λL). It is at most about λL, and half the number of weights.
        """
        multiplier = adaptation.multiplier
        capacity = min(max(multiplier * level, 1), self.potential.spheres.slots.size / 2)
        newton = float(np.clip(multiplier * (loss - level) / capacity, -2, 2))
        multiplier = min(multiplier * math.exp(gain * newton), MAX_ENERGY / level)
        return self.at_multiplier(adaptation, multiplier)._replace(heat_capacity=capacity)
