"""Drives the solver from a goal to a verified distribution.

It decides whether the weights need a bound, adds stimuli until the fit generalises, and checks the
result on new chains.
"""

import math
from collections.abc import Callable

import numpy as np

from maxent_ppl.support import limits, seeds
from maxent_ppl.support.activations import ACTIVATIONS
from maxent_ppl.support.errors import ConvergenceError, NoSolutionError

from .distribution import NonlinearMaxEnt
from .goals import Goal
from .solver.fit import MAX_ROUNDS, ParticleFit, affordable_sweeps
from .solver.problem import Problem, is_bounded, usual_radius
from .solver.solution import VerifiedDensity
from .solver.verify import (
    MAX_DECORRELATION_SWEEPS,
    decorrelation_sweeps,
    entropy_of,
    probe_error,
    required_moments,
    verified,
)

_FIRST_STIMULI = 128

# The overfit is the error on new stimuli minus that on the fitted ones. While it is too large, more
# stimuli are added.
_MAX_OVERFIT = 0.3  # as a fraction of the tolerance
_MAX_OVERFIT_AT_LIMIT = 0.5  # likewise, once no more probes are allowed
_MAX_OVERFIT_NATS = 0.01  # its effect on the entropy, which is limited only while probes are cheap
_CHEAP_PROBES = 2048

_STANDARD_ERRORS = 4.0  # by which a verified constraint may miss
_WIDEST_ERROR = 0.05  # a variance's standard error is capped at this, or its check would be vacuous
_ATTEMPTS = 3
_PARTICLES = 8192  # the default, which is divided by the number of interchangeable contexts
_MIN_PARTICLES = 2048
_FEW_DIMENSIONS = 3  # with up to this many incoming weights, the proposal finds every mode


class Search:
    """One run of the solver, which can be tightened in stages and then finished.

    Args:
        bound: The largest |x| in standard units, or None to impose one only where it is needed.
        tick: Called after every sweep, with the relative error that is being aimed at.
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
        self._default_radius = usual_radius(len(goal.incoming_scale))
        self._may_confine = bound is None and is_bounded(goal.activation)
        self._stimuli, self._overfit = _FIRST_STIMULI, 0.0
        self._stimulus_seed = int(self._rng.integers(2**63))
        self._particles = particles or max(_PARTICLES // goal.orbits.shifts, _MIN_PARTICLES)
        self._start(math.inf if self._may_confine else bound or self._default_radius)

    def _start(self, radius: float) -> None:
        problem = self.goal.problem(radius, self._stimuli, self._stimulus_seed)
        size = self._particles * (min(problem.width, 1536) + 40 * problem.incoming)
        limits.require_memory(4 * size, f"{self._particles:,} particles", "Use fewer.")
        self.fit = ParticleFit(problem, self._particles, self._rng, self._tick)
        # In more dimensions, a distant mode may be missed. If one appears, impose the bound.
        if self._may_confine and radius == math.inf and problem.incoming > _FEW_DIMENSIONS:
            self.fit.watched_radius = self._default_radius

    def solve(self, tolerance: float) -> NonlinearMaxEnt:
        try:
            self.tighten(tolerance)
            return self.finish(tolerance)
        except ConvergenceError:
            if not self.confine():
                raise
        return self.solve(tolerance)

    @property
    def _was_confined(self) -> bool:
        return self._may_confine and self.fit.problem.radius < math.inf

    def restart(self) -> None:
        self._start(self.fit.problem.radius)

    def confine(self) -> bool:
        """After a failure, restart within the default bound if distant modes may have caused it.

        Returns:
            Whether it restarted.
        """
        if (
            not self._may_confine
            or self._was_confined
            or self.fit.furthest_peak <= self._default_radius
        ):
            return False
        self._start(self._default_radius)
        return True

    def tighten(self, tolerance: float, most_rounds: int = MAX_ROUNDS) -> None:
        """Step until the error reaches the tolerance. For a task, that must hold on new stimuli."""
        _require_possible(self.fit.problem, tolerance)
        self.fit.approach(tolerance, most_rounds)
        while self.goal.task is not None:
            self._overfit, width = self.fit.overfit(self._fresh(1024)), self.fit.problem.width
            share = abs(self._overfit) / tolerance
            negligible = width >= _CHEAP_PROBES or abs(self._overfit_nats()) < _MAX_OVERFIT_NATS
            if share <= _MAX_OVERFIT and negligible:
                break
            if 2 * width > limits.MAX_PROBES:
                if share < _MAX_OVERFIT_AT_LIMIT:
                    break
                raise ConvergenceError(
                    f"Even with {width:,} probes, the error on fresh stimuli is "
                    f"{tolerance + self._overfit:.2g}. Raise tolerance, or use fewer inputs."
                )
            self._stimuli *= 4 if share > 2 * _MAX_OVERFIT and 4 * width <= limits.MAX_PROBES else 2
            radius = self.fit.problem.radius
            self.fit.add_probes(self.goal.problem(radius, self._stimuli, self._stimulus_seed))
            self.fit.approach(tolerance)
        self.fit.aim = tolerance - self._overfit

    def _overfit_nats(self) -> float:
        """Correct the entropy for overfitting.

        The true optimum lies midway between meeting the tolerance on fitted and on new stimuli.
        """
        # The derivative of the entropy in the log of the tolerance.
        slope = np.sum(self.fit.ridge * self.fit.density.multipliers.lam**2) / 2
        return float(slope * self._overfit / self.fit.aim / 2)

    def _stimulus_error(self) -> float:
        """Estimate the entropy's standard error from the choice of (stratified) stimuli."""
        if (task := self.goal.task) is None:
            return 0.0
        error = probe_error(
            self.fit.density, self.fit.aim, task.contexts // self.goal.orbits.shifts
        )
        return math.hypot(error * self._stimuli ** (-1 / task.inputs), self._overfit_nats() / 4)

    def _fresh(self, wanted: int) -> Problem:
        """Pose the task on new stimuli: as many as were fitted, or `wanted` if that is cheap."""
        cheap = self.fit.problem.width * wanted <= 4 * _CHEAP_PROBES * self._stimuli
        count, seed = max(self._stimuli, cheap * wanted), int(self._rng.integers(2**63))
        return self.goal.problem(self.fit.problem.radius, count, seed)

    def finish(self, tolerance: float, most_sweeps: int | None = None) -> NonlinearMaxEnt:
        """Average away the noise, and verify the multipliers on new chains."""
        fit = self.fit
        # With more incoming weights, the tails take more sweeps to fill.
        least = 8 if fit.problem.incoming <= 8 else 32
        most = most_sweeps or max(affordable_sweeps(fit.problem), least)
        for attempt in range(1, _ATTEMPTS + 1):
            noise = fit.polish(most * attempt)
            fresh = self._fresh(256) if self.goal.task else None
            sweeps_to_mix = decorrelation_sweeps(fit)
            solution = verified(fit, noise, attempt * (3 * sweeps_to_mix + 2), fresh)
            if not (failure := _failure(solution, tolerance)):
                return self._result(
                    solution, tolerance, mixed=sweeps_to_mix < MAX_DECORRELATION_SWEEPS
                )
        raise ConvergenceError(
            f"The multipliers failed their check on new particles: {failure}. Raise particles or "
            "tolerance, or lower bound."
        )

    def _result(self, solution: VerifiedDensity, tolerance: float, mixed: bool) -> NonlinearMaxEnt:
        fit, log_partition = self.fit, solution.log_partition
        multipliers = fit.density.multipliers
        entropy = entropy_of(multipliers, float(log_partition.value), required_moments(fit))
        settings = {"source": "solve_nonlinear", "seed": self.seed, "particles": self._particles}
        return NonlinearMaxEnt(
            self.goal,
            solution,
            incoming_variance=self.goal.incoming_scale**2,
            outgoing_variance=self.goal.outgoing_scale**2,
            tolerance=tolerance,
            entropy=entropy + self._overfit_nats() + self.goal.log_scale,
            information_error=math.hypot(log_partition.error, self._stimulus_error()),
            settings=settings | {"condensed": self._was_confined, "mixed": mixed},
        )


def _failure(solution: VerifiedDensity, tolerance: float) -> str | None:
    """Describe a constraint that the solution misses, or return None if it meets them all."""
    misses = solution.misses
    if not (misses.value <= tolerance + _STANDARD_ERRORS * misses.error).all():  # NaN fails too
        return f"the relative squared error is {misses.value.max():.2g}, not {tolerance:g}"
    for squares in (solution.incoming_squares, solution.outgoing_squares):
        allowed = _STANDARD_ERRORS * squares.error.clip(max=_WIDEST_ERROR)
        if (off := ~(np.abs(squares.value - 1) <= allowed)).any():
            return f"a variance is {squares.value[off][0]:.3f} times its target"
    return None


def _require_possible(problem: Problem, tolerance: float) -> None:
    """Refuse targets that no distribution can reach.

    By the Cauchy-Schwarz inequality, no response exceeds the root mean square of its activation.
    """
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
