"""The plan of a run: find λ, draw at it, and follow the path between no task and the task."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from maxent_ppl.support import seeds

from ..checks import level_miss, still_leaving
from ..mcmc import MAX_LEAPS, Course, Dials, Walk, loss_and_gradient
from ..potential import Potential
from .information import Information, NoTask, information_along
from .runner import Runner

STAGES = 100  # of an exact chain; the last half are its draws
_TUNING_STAGES, _PATH_STAGES, _RANDOM_STAGES = 80, 100, 60
_LEAST_STAGES = 2
_CHAINS = 2 * (_TUNING_STAGES + STAGES)
_PATHS = 2 * (2 * _PATH_STAGES + _RANDOM_STAGES)

# In seconds as `nominal_seconds` reckons them, so that lengths do not depend on the machine.
_SPENT_FREELY, _SPENT_IF_NEEDED = 30.0, 1200.0
_WIDEST_SPACING = 64
_USUAL_HEAT = 200  # λL of most published networks is below this


@dataclass(frozen=True)
class Solution:
    """What the chains found.

    Attributes:
        from_network: Two exact chains, or none if the networks with no task are the answer.
        through_network: Whether they are the halves of one chain through the network itself.
        from_random: Exact chains that were cooled from random weights.
        least_loss: The network's own, or the least mean of a stage while λ was being found.
    """

    multiplier: float
    centres: NDArray[Any]
    no_task: NoTask
    information: Information
    from_network: tuple[Walk, ...] = ()
    through_network: bool = False
    from_random: tuple[Walk, ...] = ()
    spacing: int = 1
    least_loss: float = math.inf


def nominal_seconds(potential: Potential, z: NDArray[Any]) -> float:
    """Roughly what one transition costs, from the sizes alone."""
    batches, *shape, _ = potential.objective.inputs.shape
    arrays = potential.spheres.places.values()
    steps, weights = math.prod(shape[1:]), sum(array.size for array in arrays)
    neurons = max(max(array.shape, default=1) for array in arrays)
    foreign = "callback" in str(jax.make_jaxpr(Potential.loss)(potential, z))
    overhead = 1e-3 + 1e-4 * steps if foreign else 1e-5 + 3e-6 * steps
    arithmetic = shape[0] * steps * (8e-11 * weights + 5e-9 * neurons)
    return 1.3 * MAX_LEAPS * (batches * (overhead + arithmetic) + 2e-8 * weights)


@dataclass
class Plan:
    """The walks of one ensemble, in order.

    Attributes:
        z, loss: The network's own.
        effort: Scales the length of every chain.
        paths: Whether to measure the information, and to start chains from random weights.
    """

    runner: Runner
    z: NDArray[Any]
    loss: float
    level: float
    seed: int
    effort: float
    paths: bool

    def solve(self) -> Solution:
        self.cost = nominal_seconds(self.runner.potential, self.z)
        free = min(_SPENT_FREELY / (self.cost * (_CHAINS + _PATHS)), _WIDEST_SPACING)
        spacing = math.ceil(self.effort * max(int(free), 1))
        self.runner.plan(spacing * (_CHAINS + self.paths * _PATHS))
        no_task, centres = self._no_task(spacing)
        if no_task.reaches(self.level):
            return Solution(0.0, centres, no_task, Information.none(self.level))
        solution = self._draw(no_task, spacing)
        return self._follow_paths(solution) if self.paths else solution

    def _dials(self, multiplier: float, typical_loss: float) -> Dials:
        groups = len(self.runner.potential.spheres.sizes)
        step = min(2 / math.sqrt(1 + multiplier * typical_loss), 0.1 if self._matching else 0.4)
        capacity = float(np.clip(multiplier * self.level, 1, _USUAL_HEAT))
        return Dials(
            multiplier, self.runner.held, step, np.ones(groups), np.zeros(groups), capacity
        )

    @property
    def _matching(self) -> bool:
        return bool(len(self.runner.held))

    def _share(self, share: float) -> float:
        """Of the budget, by which a step must end to leave time for the paths."""
        return share if self.paths else share / 0.65

    def _course(self, stream: str, z: Any, *rest: Any, **how: Any) -> Course:
        return Course(self.seed, stream, z, *rest, **how)

    def _no_task(self, spacing: int) -> tuple[NoTask, NDArray[Any]]:
        """Independent draws, unless statistics are matched, which takes chains."""
        if not self._matching:
            count = int(np.clip(self.effort * 200 / self.cost, 40, 50_000))
            no_task = NoTask.drawn(self.runner.potential, count, self.seed)
            if count < 2 * STAGES and no_task.reaches(2 * self.level):  # they may be the draws
                no_task = NoTask.drawn(self.runner.potential, 2 * STAGES, self.seed)
            return no_task, self.runner.held
        self.runner.plan(_CHAINS * spacing)
        start = self.z, self._dials(0.0, 0.0), _TUNING_STAGES, spacing
        tuning = [self._course(f"matching-{chain}", *start) for chain in range(2)]
        tuned = self.runner.run("Matching", tuning, 0.1, _LEAST_STAGES)
        dials = _settled(tuned)
        courses = [
            self._course(f"no-task-{chain}", _end(walk), dials, STAGES, spacing, tuned=False)
            for chain, walk in enumerate(tuned)
        ]
        walks = self.runner.run("Drawing with no task", courses, 0.2, _LEAST_STAGES)
        length = min(len(walk.stages) for walk in walks)
        stages = [stage for walk in walks for stage in walk.stages[:length]]
        losses, points = zip(*((stage.loss, stage.z) for stage in stages), strict=True)
        return NoTask(np.array(losses), np.array(points)), dials.centres

    def _draw(self, no_task: NoTask, spacing: int) -> Solution:
        """Tune and draw; and again for longer, while the chains fail and that is affordable."""
        known = no_task.multiplier_at(self.level)
        dials = self._dials(known or self._first_multiplier(), no_task.typical_loss)
        starts, first_level, best = [self.z, self.z], max(self.loss, self.level), None
        longest = 9 * spacing
        while True:
            levels = np.full(_TUNING_STAGES, self.level)
            levels[: _TUNING_STAGES // 3] = np.geomspace(
                first_level, self.level, _TUNING_STAGES // 3
            )
            how = {"levels": None if known else levels}
            courses = [
                self._course(f"tuning-{spacing}-{chain}", z, dials, _TUNING_STAGES, spacing, **how)
                for chain, z in enumerate(starts)
            ]
            tuned = self.runner.run(
                "Finding λ", courses, self._share(0.65 if best else 0.3), _LEAST_STAGES
            )
            dials = _settled(tuned, None if known else self.level)
            latest = self._draw_at(dials, tuned, no_task, spacing, not best)
            if best and min(len(walk.stages) for walk in latest.from_network) < STAGES:
                return best
            best, walks = latest, latest.from_network
            failed = level_miss(walks, self.level) or still_leaving(walks, self.z)
            spacing *= 3
            affordable = spacing * (_CHAINS + _PATHS) * self.cost <= self.effort * _SPENT_IF_NEEDED
            if not (failed and affordable) or spacing > longest or self.runner.cut_short:
                return best
            self.runner.plan(spacing * _CHAINS + self.paths * _PATHS * spacing * 2 // 3)
            starts, first_level = [_end(walk) for walk in walks], self.level

    def _first_multiplier(self) -> float:
        """Too warm a start would melt the network's solution, and too cold a one is harmless.

        In equilibrium, λ is the mean Laplacian of L over its mean squared gradient.
        """
        potential, spheres = self.runner.potential, self.runner.potential.spheres
        nudge = 1e-2 * spheres.tangent(self.z, spheres.normal(seeds.jax_key(0, "nudge")))
        here = loss_and_gradient(potential, self.z)[1]
        there = loss_and_gradient(potential, self.z + nudge)[1]
        laplacian = np.vdot(nudge, there - here) / 1e-4 - np.vdot(self.z, here)
        heat = self.loss * laplacian / (np.sum(spheres.tangent(self.z, here) ** 2) + 1e-30)
        size = spheres.slots.size
        heat = np.clip(np.nan_to_num(2 * heat), min(size / 2, _USUAL_HEAT), 10 * size)
        return float(heat) / max(self.loss, self.level)

    def _draw_at(
        self, dials: Dials, tuned: list[Walk], no_task: NoTask, spacing: int, first: bool
    ) -> Solution:
        """From the network itself if its loss is that of a draw, which makes the test exact."""
        deviation = math.sqrt(dials.capacity) / dials.multiplier
        through = abs(self.loss - self.level) <= 4 * deviation
        courses = [
            self._course(
                f"drawing-{spacing}" + ("" if through else f"-{direction}"),
                self.z if through else _end(walk),
                dials,
                STAGES,
                spacing,
                tuned=False,
                direction=direction,
            )
            for direction, walk in zip((1, -1), tuned, strict=True)
        ]
        walks = tuple(self.runner.run("Drawing", courses, self._share(0.65), first * _LEAST_STAGES))
        least = min(self.loss, *(loss for walk in tuned for loss in walk.series("loss")))
        found = dials.multiplier, dials.centres, no_task, Information.unknown(), walks, through
        return Solution(*found, spacing=spacing, least_loss=least)

    def _follow_paths(self, solution: Solution) -> Solution:
        """Cool from random weights and heat from the draws, then draw where the cooling ended."""
        no_task, cold = solution.no_task, solution.from_network[0].dials
        spacing = solution.spacing
        warm = min(no_task.farthest_multiplier(), cold.multiplier)
        edges = np.geomspace(warm, cold.multiplier, _PATH_STAGES + 1)
        rungs = np.sqrt(edges[1:] * edges[:-1])
        hot = self._dials(warm, no_task.typical_loss)._replace(centres=cold.centres)
        length = _PATH_STAGES, spacing
        courses = [
            self._course(f"cooling-{chain}", z, hot, *length, multipliers=rungs)
            for chain, z in enumerate(no_task.starts(warm, seeds.generator(self.seed, "starts")))
        ] + [
            self._course(f"heating-{chain}", _end(walk), cold, *length, multipliers=rungs[::-1])
            for chain, walk in enumerate(solution.from_network)
        ]
        walks = self.runner.run("Cooling and heating", courses)
        cooled, heated = walks[:2], walks[2:]
        drawn: list[Walk] = []
        if all(len(walk.stages) == _PATH_STAGES for walk in walks):
            target: dict[str, Any] = {"multiplier": cold.multiplier, "centres": cold.centres}
            courses = [
                self._course(
                    f"random-{chain}",
                    _end(walk),
                    _settled([walk], last=4)._replace(**target),
                    _RANDOM_STAGES,
                    spacing,
                    tuned=False,
                )
                for chain, walk in enumerate(cooled)
            ]
            drawn = self.runner.run("Drawing from random starts", courses)
        information = information_along(edges, cooled, heated, no_task, self.level)
        return replace(solution, information=information, from_random=tuple(drawn))


def _end(walk: Walk) -> NDArray[Any]:
    assert walk.state is not None
    return np.asarray(walk.state.z)


def _settled(walks: list[Walk], level: float | None = None, last: int | None = None) -> Dials:
    """The mean of the dials over the `last` stages, or the last half; λ is aimed at `level`."""

    def late(name: str) -> NDArray[Any]:
        return np.concatenate(
            [walk.series(name)[-(last or (len(walk.stages) + 1) // 2) :] for walk in walks]
        )

    multipliers, capacity = late("multiplier"), float(late("capacity").mean())
    multiplier = float(multipliers[0])
    if level is not None:
        multiplier = float(np.exp(np.log(multipliers).mean()))
        newton = multiplier * (late("loss").mean() - level) / capacity
        multiplier *= float(np.exp(np.clip(np.nan_to_num(newton), -0.3, 0.3)))
    step = float(np.exp(np.log(late("step")).mean()))
    centres, speeds, forces = (late(name).mean(0) for name in ("centres", "speeds", "forces"))
    return Dials(multiplier, centres, step, speeds, forces, capacity)
