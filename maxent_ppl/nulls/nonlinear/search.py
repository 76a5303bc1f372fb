"""From a goal to a verified distribution: the bound, enough stimuli, and the final check."""

import math
from collections.abc import Callable

import numpy as np

from maxent_ppl.support import limits, seeds
from maxent_ppl.support.activations import ACTIVATIONS
from maxent_ppl.support.errors import ConvergenceError, NoSolutionError

from .distribution import NonlinearMaxEnt
from .goals import Goal
from .solver.fit import MOST_ROUNDS, Fit
from .solver.problem import Problem, is_bounded, usual_radius
from .solver.solution import Solution
from .solver.verify import (
    MOST_MEMORY,
    entropy_of,
    memory_of,
    probe_error,
    required_moments,
    verified,
)

_FIRST_STIMULI = 128
_OVERFIT = 0.3  # of the tolerance; more brings more stimuli
_CHEAP_PROBES = 2048  # up to here, so does any overfitting that shows in the entropy
_STANDARD_ERRORS = 4.0
_WIDEST_ERROR = 0.05  # of a variance; a check with a wider one says too little
_ATTEMPTS = 3


class Search:
    """One fit, which can be tightened in stages and then finished.

    Args:
        bound: The largest |x| in standard units, or None to use one only where it is needed.
    """

    def __init__(
        self,
        goal: Goal,
        seed: int,
        particles: int | None = None,
        bound: float | None = None,
        tick: Callable[[float], object] = lambda aim: None,
    ) -> None:
        self.goal, self.seed, self._tick = goal, seed, tick
        self._rng = seeds.generator(seed, "particles")
        self._usual = usual_radius(len(goal.incoming_scale))
        self._may_confine = bound is None and is_bounded(goal.activation)
        self._stimuli, self._overfit = _FIRST_STIMULI, 0.0
        self._stimulus_seed = int(self._rng.integers(2**63))
        self._particles = particles or max(8192 // goal.orbits.shifts, 2048)
        self._start(math.inf if self._may_confine else bound or self._usual)

    def _start(self, radius: float) -> None:
        problem = self.goal.problem(radius, self._stimuli, self._stimulus_seed)
        size = self._particles * (min(problem.width, 1536) + 40 * problem.incoming)
        limits.require_memory(4 * size, f"{self._particles:,} particles", "Use fewer.")
        self.fit = Fit(problem, self._particles, self._rng, self._tick)
        # In few dimensions the proposal finds every peak, so the search can follow them.
        if self._may_confine and radius == math.inf and problem.incoming > 3:
            self.fit.watched_radius = self._usual

    def solve(self, tolerance: float) -> NonlinearMaxEnt:
        try:
            self.tighten(tolerance)
            return self.finish(tolerance)
        except ConvergenceError:
            if not self.confine():
                raise
        return self.solve(tolerance)

    @property
    def _condensed(self) -> bool:
        return self._may_confine and self.fit.problem.radius < math.inf

    def restart(self) -> None:
        self._start(self.fit.problem.radius)

    def confine(self) -> bool:
        """After a failure: start again within the usual bound, if far peaks may be its cause."""
        if not self._may_confine or self._condensed or self.fit.furthest_peak <= self._usual:
            return False
        self._start(self._usual)
        return True

    def tighten(self, tolerance: float, most_rounds: int = MOST_ROUNDS) -> None:
        """Approach the tolerance; for a task, on stimuli that the fit has not seen."""
        _require_possible(self.fit.problem, tolerance)
        self.fit.approach(tolerance, most_rounds)
        while self.goal.task is not None:
            self._overfit, width = self.fit.overfit(self._fresh(1024)), self.fit.problem.width
            share = abs(self._overfit) / tolerance
            if share <= _OVERFIT and (width >= _CHEAP_PROBES or abs(self._overfit_nats()) < 0.01):
                break
            if 2 * width > limits.MAX_PROBES:
                if share < 0.5:
                    break
                raise ConvergenceError(
                    f"Even with {width:,} probes, the error on fresh stimuli is "
                    f"{tolerance + self._overfit:.2g}. Raise tolerance, or use fewer inputs."
                )
            self._stimuli *= 4 if share > 2 * _OVERFIT and 4 * width <= limits.MAX_PROBES else 2
            radius = self.fit.problem.radius
            self.fit.add_probes(self.goal.problem(radius, self._stimuli, self._stimulus_seed))
            self.fit.approach(tolerance)
        self.fit.aim = tolerance - self._overfit

    def _overfit_nats(self) -> float:
        """The optimum lies midway between meeting the tolerance on fitted and on fresh stimuli."""
        slope = np.sum(self.fit.ridge * self.fit.density.multipliers.lam**2) / 2  # in log tolerance
        return float(slope * self._overfit / self.fit.aim / 2)

    def _stimulus_error(self) -> float:
        """What other stimuli would change in the entropy. Sobol's are stratified, so less."""
        if (task := self.goal.task) is None:
            return 0.0
        error = probe_error(
            self.fit.density, self.fit.aim, task.contexts // self.goal.orbits.shifts
        )
        return math.hypot(error * self._stimuli ** (-1 / task.inputs), self._overfit_nats() / 4)

    def _fresh(self, wanted: int) -> Problem:
        """New stimuli: at least as many as were fitted, and more if they are cheap."""
        cheap = self.fit.problem.width * wanted <= 4 * _CHEAP_PROBES * self._stimuli
        count, seed = max(self._stimuli, cheap * wanted), int(self._rng.integers(2**63))
        return self.goal.problem(self.fit.problem.radius, count, seed)

    def finish(self, tolerance: float, most_sweeps: int | None = None) -> NonlinearMaxEnt:
        """Average away the noise, and verify the multipliers on new chains."""
        fit = self.fit
        least = 8 if fit.problem.incoming <= 8 else 32  # with more weights, the tails fill slowly
        most = most_sweeps or max(2**15 // (fit.problem.width + 512), least)
        for attempt in range(1, _ATTEMPTS + 1):
            noise = fit.polish(most * attempt)
            fresh = self._fresh(256) if self.goal.task else None
            memory = memory_of(fit)
            solution = verified(fit, noise, attempt * (3 * memory + 2), fresh)
            if not (failure := _failure(solution, tolerance)):
                return self._result(solution, tolerance, memory < MOST_MEMORY)
        raise ConvergenceError(
            f"The multipliers failed their check on new particles: {failure}. Raise particles or "
            "tolerance, or lower bound."
        )

    def _result(self, solution: Solution, tolerance: float, mixed: bool) -> NonlinearMaxEnt:
        fit, log_partition = self.fit, solution.log_partition
        multipliers = fit.density.multipliers
        entropy = entropy_of(multipliers, float(log_partition.value), required_moments(fit))
        settings = {"source": "solve_nonlinear", "seed": self.seed, "particles": self._particles}
        return NonlinearMaxEnt(
            self.goal,
            solution,
            self.goal.incoming_scale**2,
            self.goal.outgoing_scale**2,
            tolerance,
            entropy + self._overfit_nats() + self.goal.log_scale,
            math.hypot(log_partition.error, self._stimulus_error()),
            settings | {"condensed": self._condensed, "mixed": mixed},
        )


def _failure(solution: Solution, tolerance: float) -> str | None:
    misses = solution.misses
    if not (misses.value <= tolerance + _STANDARD_ERRORS * misses.error).all():  # NaN fails too
        return f"the relative squared error is {misses.value.max():.2g}, not {tolerance:g}"
    for squares in (solution.incoming_squares, solution.outgoing_squares):
        allowed = _STANDARD_ERRORS * squares.error.clip(max=_WIDEST_ERROR)
        if (off := ~(np.abs(squares.value - 1) <= allowed)).any():
            return f"a variance is {squares.value[off][0]:.3f} times its target"
    return None


def _require_possible(problem: Problem, tolerance: float) -> None:
    """By Cauchy and Schwarz, no response exceeds the root mean square of its activation."""
    phi = ACTIVATIONS[problem.activation]
    largest = np.minimum(phi.function(np.zeros(1)) + np.abs(problem.probes).sum(1), phi.bound)
    excess = (np.abs(problem.targets) - largest[:, None]).clip(0)
    if (least := (np.sum(excess**2, axis=0) / problem.power).max()) > tolerance:
        raise NoSolutionError(
            "The weights are too small for these targets: at these variances, no distribution has "
            f"a relative squared error below {least:.2g}, and the tolerance is {tolerance:g}. "
            "Raise the variances, above all that of the outgoing weights, or shrink the targets.",
            "infeasible",
            math.nan,
        )
