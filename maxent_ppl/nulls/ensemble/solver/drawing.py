"""Drawing: four chains go on, block after block, until their statistics have converged."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from maxent_ppl.jobs.fingerprint import content_digest

from .. import checks
from ..convergence import MIXED_SHARE, STEP_FACTORS, Convergence, Values, varying
from ..samplers import fresh
from ..samplers.base import AdaptationState, ChainSpec, Position
from ..samplers.chain import ChainProgress, Stage, series
from .meter import StatisticsMeter
from .runner import OutOfTime, Runner
from .schedule import NUM_CHAINS, PLANNED_STAGES, Schedule
from .target import Target
from .warmup import aimed

BLOCK = 10  # stages
SPREAD = 5  # the most stages that are measured of a block that the budget cut short
_MAX_KEPT = 2 * PLANNED_STAGES  # then every other draw is dropped, and stages are twice as long
_BURN_IN = 0.25  # the share that is dropped of what a chain runs beyond its planned length
_MAX_CORRECTIONS = 3
_CHEAP_SECONDS = 60.0  # nominal; draws that cost less are discarded for a small gain in λ
_STRETCH_AFTER_CORRECTION = 1.5
_OVERLOAD = 1.6  # the `fresh.load` past which the step is shortened between two blocks
_USUAL_FINAL_ESS = 60  # R-hat is met a little later than the least effective sample size
_ESS_OF_UNMIXED_CHAINS = 3 * NUM_CHAINS  # even chains that never meet are given a few draws each
_FAR_FROM_LEVEL = 1.5  # a factor that more draws cannot mend


class Draw(NamedTuple):
    """A stage, with the built-in statistics of its last position."""

    stage: Stage
    statistics: Float[np.ndarray, " statistics"]


@dataclass(kw_only=True)
class Drawing:
    """The chains after their warm-up, and the draws that they have made of one target.

    Attributes:
        holds_level: False for chains with no task, whose loss is whatever it is.
        length: How long each chain has run since its last restart, over its planned length.
        spent: The same, including the stretches that were given up.
        corrections: How often λ or the step size was changed, and the draws before it dropped.
    """

    runner: Runner
    meter: StatisticsMeter
    target: Target
    schedule: Schedule
    seed: int
    name: str
    positions: list[Position]
    adaptations: list[AdaptationState]
    holds_level: bool = True
    chains: list[list[Draw]] = field(default_factory=lambda: [[] for _ in range(NUM_CHAINS)])
    length: float = 0.0
    spent: float = 0.0
    corrections: int = 0
    _blocks: int = 0
    _stages_steered: int = 0
    _steps: float = 0.0
    _convergence: Convergence | None = None

    def __post_init__(self) -> None:
        self._steps = self.schedule.steps(self.adaptations[0].step_size)
        self.adaptations = [
            adaptation._replace(step_size=factor * adaptation.step_size)
            for adaptation, factor in zip(self.adaptations, self._step_factors, strict=True)
        ]

    @property
    def _step_factors(self) -> tuple[float, ...]:
        """Each chain's step size over the first chain's."""
        return STEP_FACTORS if self.target.is_fresh else (1.0,) * NUM_CHAINS

    @property
    def kept(self) -> list[list[Draw]]:
        """The draws. A run that had to go on was slow to mix, so its first ones are left out."""
        dropped = int(_BURN_IN * max(1 - 1 / max(self.length, 1e-9), 0) * len(self.chains[0]))
        return [chain[dropped:] for chain in self.chains]

    @property
    def stages(self) -> list[list[Stage]]:
        return [[draw.stage for draw in chain] for chain in self.kept]

    @property
    def values(self) -> Values:
        return np.array([[draw.statistics for draw in chain] for chain in self.kept])

    @property
    def steps_a_stage(self) -> float:
        """The steps between two draws of the first chain."""
        return self._steps * self.schedule.stretch

    @property
    def steps_of_planned_length(self) -> float:
        """The steps that all the chains together take for their planned draws."""
        return NUM_CHAINS * self.target.cost_of_shorter_steps * PLANNED_STAGES * self._steps

    @property
    def multiplier(self) -> float:
        """λ. For the fresh sampler, it is the mean over the chains with the shorter step."""
        multipliers = [series(stages, "multiplier") for stages in self.stages[2:]]
        return float(np.mean(multipliers) if self.target.is_fresh else multipliers[0][0])

    @property
    def relative_bias(self) -> float:
        """The share by which the shorter step heats the loss, as the two steps' λ show it."""
        return abs(checks.heating(self.stages, self.target.level)[0])

    @property
    def loss_deviation(self) -> float:
        """The standard deviation of the draws' loss."""
        return checks.loss_deviation(self.stages, fresh=self.target.is_fresh)

    def convergence(self) -> Convergence:
        """The diagnostics of the statistics that vary, or of the loss if none does.

        A statistic that `match` holds mixes at once and shows no bias, so it does not count.
        """
        if self._convergence is None:
            self._convergence = self._diagnosed()
        return self._convergence

    def _diagnosed(self) -> Convergence:
        values = self.values
        values = values[..., varying(values) & ~self.meter.is_held]
        if not values.shape[2]:
            values = np.array([[[stage.loss] for stage in chain] for chain in self.stages])
        return Convergence.of(values, two_step_sizes=self.target.is_fresh)

    def level_miss(self, least_loss: float = math.inf) -> str | None:
        if not self.holds_level:
            return None
        return checks.level_miss(
            self.stages, self.target.level, least_loss=least_loss, fresh=self.target.is_fresh
        )

    def extend(self) -> None:
        """One more block. If time runs out, the stages that every chain finished are kept."""
        doing = "Drawing (slow to mix, and may take far longer)" if self._is_slow() else "Drawing"
        try:
            chains = self.runner.run(doing, self.target.sampler, self._specs())
        except OutOfTime as stop:
            count = min(len(chain.stages) for chain in stop.chains)
            if count and not self.chains[0]:
                self._keep([spread_out(chain.stages[:count]) for chain in stop.chains])
            raise
        self._keep([chain.stages for chain in chains])
        self.positions = [chain.position for chain in chains]
        self.adaptations = [chain.adaptation for chain in chains]
        added = BLOCK * self.schedule.stretch / PLANNED_STAGES
        self.length, self.spent = self.length + added, self.spent + added
        self._blocks, self._stages_steered = self._blocks + 1, self._stages_steered + BLOCK
        if self.target.is_fresh:
            self._relieve(chains[:2])

    def _specs(self) -> list[ChainSpec]:
        if len(self.chains[0]) >= _MAX_KEPT:
            self.chains = [chain[1::2] for chain in self.chains]
            self.schedule = self.schedule.stretched(2)
        steering = self.target.is_fresh and self.holds_level
        return [
            ChainSpec(
                seed=self.seed,
                stream=f"{self.name}-{self._blocks}-{number}",
                position=self.positions[number],
                adaptation=adaptation,
                num_stages=BLOCK,
                levels=np.full(BLOCK, self.target.level) if steering else None,
                stages_before=self._stages_steered,
                keep_positions=True,
                **self.target.sampler.schedule(
                    self.steps_a_stage / self._step_factors[number], adaptation.step_size
                ),
            )
            for number, adaptation in enumerate(self.adaptations)
        ]

    def _keep(self, stages: Sequence[Sequence[Stage]]) -> None:
        for chain, new, values in zip(self.chains, stages, self.measured(stages), strict=True):
            chain += map(Draw, new, values)
        self._convergence = None

    def measured(self, chains: Sequence[Sequence[Stage]]) -> Values:
        """The built-in statistics at these stages, of which each chain has equally many."""
        work = {}
        for number, stages in enumerate(chains):
            positions = [stage.position for stage in stages if stage.position is not None]
            # Chains that an earlier version kept may have been measured in other statistics.
            name = f"statistics-{number}-{content_digest([positions, *self.meter.observed.index])}"
            work[name] = partial(self.meter.of_each, positions)
        return np.array(self.runner.compute("Measuring", work, despite_budget=True))

    def _relieve(self, long_steps: Sequence[ChainProgress]) -> None:
        """Chains can wander to where the gradients are noisier than in the warm-up."""
        stages = [stage for chain in long_steps for stage in chain.stages]
        load = float(fresh.load({name: series(stages, name).mean(0) for name in stages[0].info}))
        if load > _OVERLOAD:
            self._shorten_steps(max(1 / math.sqrt(load), 0.5))

    def _shorten_steps(self, factor: float) -> None:
        self.adaptations = [a._replace(step_size=factor * a.step_size) for a in self.adaptations]
        self._steps /= factor

    def is_finished(self) -> bool:
        """Whether to stop. A wrong λ or too long a step is corrected, and the draws start anew."""
        may_correct = self.corrections < _MAX_CORRECTIONS and self.spent < self.schedule.longest
        pooled = [stage for chain in self.stages for stage in chain]
        if may_correct and self._has_wrong_multiplier():
            self._correct_multiplier(pooled)
            return False
        if may_correct and self._has_too_long_a_step():
            self._halve_steps()
            return False
        if len(self.chains[0]) < PLANNED_STAGES:
            return False
        if self.spent >= self.schedule.longest:
            return True
        if self.level_miss():
            ratio = series(pooled, "loss").mean() / self.target.level
            return not 1 / _FAR_FROM_LEVEL <= ratio <= _FAR_FROM_LEVEL
        return self.convergence().converged

    def _has_too_long_a_step(self) -> bool:
        if not self.target.is_fresh or len(self.chains[0]) < 2 * BLOCK:
            return False
        if checks.is_overheated(self.stages, self.target.level):
            return True
        return len(self.chains[0]) >= PLANNED_STAGES and self.convergence().needs_shorter_step

    def _halve_steps(self) -> None:
        """The first pair of chains now takes the second's step, and so starts from its λ."""
        self.adaptations[:2] = [a._replace(step_size=2 * a.step_size) for a in self.adaptations[2:]]
        self._shorten_steps(0.5)
        self._start_anew()

    def _has_wrong_multiplier(self) -> bool:
        """The exact sampler keeps its λ while it draws, so only a correction can mend it."""
        if self.target.is_fresh or not self.holds_level:
            return False
        if len(self.chains[0]) <= 2 * BLOCK:
            return False
        seconds = self.length * self.steps_of_planned_length * self.target.step_seconds
        return checks.surely_misses(self.stages, self.target.level, cheap=seconds < _CHEAP_SECONDS)

    def _correct_multiplier(self, stages: list[Stage]) -> None:
        adaptation = self.adaptations[0]
        capacity = max(float(np.var([adaptation.multiplier * stage.loss for stage in stages])), 0.3)
        adaptation = adaptation._replace(heat_capacity=capacity)
        adaptation = aimed(self.target, adaptation, float(series(stages, "loss").mean()))
        self.adaptations = [adaptation] * NUM_CHAINS
        self.schedule = self.schedule.stretched(_STRETCH_AFTER_CORRECTION)
        self._start_anew()

    def _start_anew(self) -> None:
        self.chains = [[] for _ in range(NUM_CHAINS)]
        self.length, self._stages_steered = 0.0, 0
        self.corrections += 1

    def _effective_draws(self) -> float:
        """Those of the slowest statistic that has to mix."""
        return float(np.quantile(np.nan_to_num(self.convergence().ess, nan=1), 1 - MIXED_SHARE))

    def _is_slow(self) -> bool:
        """Whether the chains are too far from mixing to show how long that will take."""
        if not self.holds_level or self.spent < 1 or len(self.chains[0]) < 2 * BLOCK:
            return False
        return self._effective_draws() < _ESS_OF_UNMIXED_CHAINS

    def expected_length(self) -> float:
        """A guess, in planned lengths, of how long the chains must be to converge."""
        guess = self.schedule.usual_length(self.adaptations[0].step_size)
        if (count := len(self.chains[0])) >= 2 * BLOCK:
            measured = self.length * _USUAL_FINAL_ESS / self._effective_draws()
            # A few draws can show that the chains are slow, but not that they are fast.
            guess = measured if count >= PLANNED_STAGES else max(guess, measured)
        return float(np.clip(guess, max(1.1 * self.length, 1), self.schedule.longest))


def spread_out(items: Sequence, count: int = SPREAD) -> list:
    """At most this many, evenly spaced, and ending with the last."""
    return list(items[:: -max(math.ceil(len(items) / count), 1)])[::-1]
