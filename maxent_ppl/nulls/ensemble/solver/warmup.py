"""The warm-up: four chains from the network find λ and their step size, and settle the design."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from scipy.stats import gmean

from maxent_ppl.support import seeds

from ..options import RunOptions
from ..potential import loss_and_gradient
from ..samplers import fresh
from ..samplers.base import MAX_ENERGY, AdaptationState, ChainSpec, Info, Position, StageLength
from ..samplers.chain import ChainProgress, Stage, series
from ..samplers.exact import USUAL_LEAPFROG_STEPS
from .prepared import PreparedNetwork
from .progress import Forecast
from .runner import Runner
from .schedule import NUM_CHAINS, WARM_UP_STAGES, Schedule
from .target import Target

_USUAL_ENERGY = 200  # the energy λL of most published networks is below this
_COLD_START = 2  # the first λL, over its estimate in equilibrium
_MAX_ENERGY_A_WEIGHT = 10  # the largest first λL, over the number of weights
_NUDGE = 1e-2  # the length in each weight of the step that measures the curvature
_PILOT_STAGES = {"exact": 40, "fresh": 24}
_PILOT_STEPS = {"exact": USUAL_LEAPFROG_STEPS, "fresh": 10}
_MIN_STEPS = 12  # in a stage; fewer would tell the adaptation too little
STAGE_SHARE = 0.2  # the length of a stage, over that of a stage of drawing
_MAX_NEWTON_STEP = 0.3  # in ln λ
_SETTLED_CHANGE = 0.35  # in the logarithm of λ or of the step size, over one block
_SETTLED_LOSS = 0.25  # in the logarithm of the loss over the level
_CAUGHT, _LAST_STAGES = 4.0, 6  # a ratio of two chains' step sizes, over so many stages
_LEAST_SECANT, _MAX_SECANT_STEP = 0.1, 0.7  # in ln λ
_LEAST_ELASTICITY = 0.1  # -d ln L / d ln λ, which is 1 where the loss can fall to 0


@dataclass(frozen=True)
class WarmUpResult:
    """Where each chain is, and the parameters on which they agree.

    Attributes:
        stages: The last stages of each chain, from which the parameters were taken.
    """

    positions: list[Position]
    adaptation: AdaptationState
    stages: list[list[Stage]]

    def mean(self, name: str) -> float:
        return float(np.mean([series(chain, name) for chain in self.stages]))

    @property
    def leverage(self) -> float:
        """The mean leverage of the fresh sampler's kicks, or 0 for the exact sampler."""
        return self._of_fresh_chains(fresh.leverage)

    @property
    def roughness(self) -> float:
        """The mean `fresh.roughness`, which rises as the step nears its limit of stability."""
        return self._of_fresh_chains(fresh.roughness)

    def _of_fresh_chains(self, measure: Callable[[Info], np.ndarray]) -> float:
        names = "loss", "weighted_leverage", "change_of_force", "squared_kick"
        if not set(names) <= set(self.stages[0][0].info):
            return 0.0
        return float(measure({name: np.array(self.mean(name)) for name in names}))


def starting_point(
    prepared: PreparedNetwork, target: Target, typical_loss: float, multiplier: float | None
) -> WarmUpResult:
    """All chains at the network, with first guesses. `typical_loss` is that with no task."""
    if multiplier is None:
        multiplier = _first_energy(prepared) / target.first_loss
    groups = len(prepared.groups.sizes)
    adaptation = AdaptationState(
        multiplier=multiplier,
        centres=prepared.held,
        step_size=target.sampler.first_step_size(prepared.position, multiplier, typical_loss),
        speeds=np.ones(groups),
        squared_forces=np.zeros(groups),
        heat_capacity=float(np.clip(multiplier * target.level, 1, _USUAL_ENERGY)),
    )
    return WarmUpResult([prepared.position] * NUM_CHAINS, adaptation, [])


def _first_energy(prepared: PreparedNetwork) -> float:
    """A first λL. Too warm a start would melt the solution, and too cold a one only costs time.

    In equilibrium, λ is the mean Laplacian of L over its mean squared gradient.
    """
    potential, position, spheres = prepared.potential, prepared.position, prepared.potential.spheres
    num_weights = spheres.slots.size
    noise = seeds.generator(0, "nudge").standard_normal(position.shape, np.float32) * spheres.used
    nudge = _NUDGE * np.asarray(spheres.tangent(position, noise))
    here = np.asarray(loss_and_gradient(potential, position)[1])
    there = np.asarray(loss_and_gradient(potential, position + nudge)[1])
    laplacian = np.vdot(nudge, there - here) / _NUDGE**2 - np.vdot(position, here)
    squared_gradient = np.sum(spheres.tangent(position, jnp.asarray(here)) ** 2)
    energy = _COLD_START * prepared.loss * laplacian / (squared_gradient + 1e-30)
    # Each direction that the task constrains adds 1/2, and larger networks tend to have more.
    least = min(num_weights / 2, max(_USUAL_ENERGY, 2 * math.sqrt(num_weights)))
    return float(np.clip(np.nan_to_num(energy), least, _MAX_ENERGY_A_WEIGHT * num_weights))


@dataclass(frozen=True, kw_only=True)
class WarmUp:
    """Runs blocks of adapting chains.

    Attributes:
        steered: False if λ is already known.
        forecast: For the bar, which follows the step size as it adapts.
    """

    runner: Runner
    options: RunOptions
    steered: bool = True
    forecast: Forecast | None = None

    def pilot(
        self, target: Target, tuned: WarmUpResult, name: str, first_level: float
    ) -> WarmUpResult:
        """Short stages, which find the step size and bring the loss from `first_level`."""
        method = target.design.method
        count, steps = _PILOT_STAGES[method], _PILOT_STEPS[method]
        levels = np.full(count, target.level)
        levels[: 2 * count // 3] = np.geomspace(first_level, target.level, 2 * count // 3)
        stage = StageLength(iterations=1, max_leapfrog_steps=steps)
        if target.is_fresh:
            stage = StageLength(iterations=steps, max_leapfrog_steps=1)
        return self._run("Finding the step size", target, tuned, name, levels, stage, count // 4)

    def block(
        self,
        target: Target,
        tuned: WarmUpResult,
        name: str,
        schedule: Schedule,
        *,
        first: bool = True,
    ) -> WarmUpResult:
        """Of the `first` block, only the second half counts toward the parameters."""
        step_size = tuned.adaptation.step_size
        steps = max(STAGE_SHARE * schedule.steps(step_size), _MIN_STEPS)
        stage = target.sampler.schedule(steps, step_size)
        levels = np.full(WARM_UP_STAGES, target.level)
        averaged = WARM_UP_STAGES // 2 if first else WARM_UP_STAGES
        after = self._run("Warming up", target, tuned, name, levels, stage, averaged)
        if target.design.bounces:
            return with_caught_chains_moved(after)
        return _extrapolated(target, tuned, after) if target.is_fresh else after

    def _run(
        self,
        doing: str,
        target: Target,
        tuned: WarmUpResult,
        name: str,
        levels: np.ndarray,
        stage: StageLength,
        num_averaged: int,
    ) -> WarmUpResult:
        specs = [
            ChainSpec(
                seed=self.options.seed,
                stream=f"{name}-{number}",
                position=position,
                adaptation=tuned.adaptation,
                num_stages=len(levels),
                adapt=True,
                levels=levels if self.steered else None,
                **stage,
            )
            for number, position in enumerate(tuned.positions)
        ]
        chains = self.runner.run(doing, target.sampler, specs, self.forecast)
        tuned = agreed(chains, num_averaged)
        if not self.steered or target.is_fresh:  # the fresh sampler goes on steering as it draws
            return tuned
        return replace(tuned, adaptation=aimed(target, tuned.adaptation, tuned.mean("loss")))


def agreed(chains: Sequence[ChainProgress], num_stages: int) -> WarmUpResult:
    """The chains' parameters, averaged over their last stages."""
    stages = [list(chain.stages[-num_stages:]) for chain in chains]
    pooled = [stage for chain in stages for stage in chain]
    means = {name: series(pooled, name).mean(0) for name in AdaptationState._fields}
    for name in ("multiplier", "step_size"):
        if np.ptp(values := series(pooled, name)) > 0:
            means[name] = gmean(values)
    return WarmUpResult([chain.position for chain in chains], AdaptationState(**means), stages)


def aimed(target: Target, adaptation: AdaptationState, loss: float) -> AdaptationState:
    """One Newton step in ln λ, for chains that had this mean loss, toward the level."""
    newton = adaptation.multiplier * (loss - target.level) / adaptation.heat_capacity
    change = float(np.clip(np.nan_to_num(newton), -_MAX_NEWTON_STEP, _MAX_NEWTON_STEP))
    return target.sampler.at_multiplier(adaptation, adaptation.multiplier * math.exp(change))


def _last_step_sizes(tuned: WarmUpResult) -> np.ndarray:
    return np.array([gmean(series(chain[-_LAST_STAGES:], "step_size")) for chain in tuned.stages])


def _caught(tuned: WarmUpResult) -> np.ndarray:
    """Which chains bounce far more often than another, as they do in a narrow place."""
    step_sizes = _last_step_sizes(tuned)
    return _CAUGHT * step_sizes < step_sizes.max()


def with_caught_chains_moved(tuned: WarmUpResult) -> WarmUpResult:
    """Move each caught chain to the one with the longest step. The next block parts them again.

    A trained network often lies among narrow places that hold little of the probability, and that
    a chain can take longer to leave than all of its draws would.
    """
    freest = tuned.positions[int(_last_step_sizes(tuned).argmax())]
    pairs = zip(_caught(tuned), tuned.positions, strict=True)
    return replace(tuned, positions=[freest if caught else own for caught, own in pairs])


def _miss(tuned: WarmUpResult, level: float) -> float:
    """The logarithm of the fresh chains' loss over the level, or 0 if that is as good as met."""
    losses = np.array([series(chain, "loss") for chain in tuned.stages]) / level
    deviation = 1 / math.sqrt(tuned.adaptation.heat_capacity)
    with np.errstate(all="ignore"):
        allowed = max(deviation, 3 * losses.std() / math.sqrt(losses.size))
        miss = float(np.log(losses.mean()))
    return miss if abs(miss) > allowed else 0.0


def _extrapolated(target: Target, before: WarmUpResult, after: WarmUpResult) -> WarmUpResult:
    """A secant step in ln λ. Near the least loss that a network can have, steering is slow."""
    change = math.log(after.mean("multiplier") / before.mean("multiplier"))
    if abs(change) < _LEAST_SECANT or not (miss := _miss(after, target.level)):
        return after
    with np.errstate(all="ignore"):
        elasticity = np.nan_to_num(np.log(before.mean("loss") / after.mean("loss")) / change, nan=1)
    step = miss / np.clip(elasticity, _LEAST_ELASTICITY, 1)
    multiplier = after.adaptation.multiplier * math.exp(
        np.clip(step, -_MAX_SECANT_STEP, _MAX_SECANT_STEP)
    )
    multiplier = min(multiplier, MAX_ENERGY / target.level)
    return replace(after, adaptation=target.sampler.at_multiplier(after.adaptation, multiplier))


def has_settled(before: WarmUpResult, after: WarmUpResult, target: Target) -> bool:
    """Whether a block left λ about as it was, with the loss near the level."""
    if not after.adaptation.multiplier:
        return True
    change = math.log(after.adaptation.multiplier / before.adaptation.multiplier)
    with np.errstate(all="ignore"):
        miss = np.log(after.mean("loss") / target.level)
    if target.is_fresh and _miss(after, target.level):
        return False
    growth = math.log(after.adaptation.step_size / before.adaptation.step_size)
    if target.design.bounces and (abs(growth) > _SETTLED_CHANGE or _caught(after).any()):
        return False
    return bool(abs(change) <= _SETTLED_CHANGE and abs(miss) <= _SETTLED_LOSS)
