"""One neuron of an infinitely wide non-linear network, under the Bayesian posterior.

In units of the prior's deviation it is the solver's family with α = β = 1/2, and the likelihood is
a ridge on λ.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from maxent_ppl.support import checks, limits, seeds
from maxent_ppl.support.errors import ConvergenceError
from maxent_ppl.support.progress import progress_bar
from maxent_ppl.support.threads import one_blas_thread
from maxent_ppl.support.types import Floats
from maxent_ppl.tasks.task import Task

from ..nonlinear.distribution import NonlinearMaxEnt
from ..nonlinear.goals import Goal, task_responses
from ..nonlinear.solve import MIN_TOLERANCE, require_solvable
from ..nonlinear.solver.density import Multipliers
from ..nonlinear.solver.fit import Fit, Noise
from ..nonlinear.solver.problem import is_bounded, usual_radius
from ..nonlinear.solver.solution import Solution
from ..nonlinear.solver.verify import MOST_MEMORY, entropy_of, memory_of, verified

_PARTICLES = 8192
_ROOM = 1.25  # of the ball, over what the variances so far call for
_STANDARD_ERRORS = 4.0
_ATTEMPTS = 3


@one_blas_thread()
def nonlinear_limit(
    task: Task,
    activation: str,
    stimuli: Floats,
    prior: float,
    temperature: float,
    seed: int,
    progress: bool,
) -> NonlinearMaxEnt:
    """The limit of `models.nonlinear` on these white `stimuli`."""
    scale = np.full(task.inputs + task.contexts, math.sqrt(prior))
    require_solvable(goal := Goal(task, activation, scale, scale[:1]))
    checks.count(len(stimuli) * task.contexts, "stimuli × contexts", maximum=limits.MAX_PROBES)
    ridge = len(stimuli) * temperature / (3 * prior)
    settings = {
        "source": "posterior_limit",
        "prior_variance": prior,
        "temperature": temperature,
        "stimuli": len(stimuli),
        "seed": seed,
    }
    with progress_bar(0, "Solving", " sweeps", progress) as bar:
        fit = _approached(goal, stimuli, ridge, seed, lambda _: bar.update())
        for attempt in range(1, _ATTEMPTS + 1):
            noise = fit.polish(attempt * max(2**15 // (fit.problem.width + 512), 8))
            memory = memory_of(fit)
            solution = verified(fit, noise, attempt * (3 * memory + 2))
            measured, error = solution.misses
            if np.abs(measured - fit.errors) <= _STANDARD_ERRORS * error:
                return _result(
                    goal, fit, noise, solution, settings | {"mixed": memory < MOST_MEMORY}
                )
    raise ConvergenceError(
        f"The limit failed its check on new particles: its relative squared error is "
        f"{measured[0]:.2g}, not {fit.errors[0]:.2g}. Raise temperature or prior_variance."
    )


def _approached(
    goal: Goal, stimuli: Floats, ridge: float, seed: int, tick: Callable[[float], object]
) -> Fit:
    """A fit whose ball is as wide for the posterior's variances as `solve_nonlinear`'s would be."""
    assert goal.task is not None
    responses = task_responses(goal.task, goal.activation, stimuli)
    usual, rng = usual_radius(len(goal.incoming_scale)), seeds.generator(seed, "particles")
    radius = math.inf if is_bounded(goal.activation) else _ROOM * usual
    while True:
        fit = Fit(goal.standardised(responses, radius), _PARTICLES, rng, tick, ridge)
        fit.approach(MIN_TOLERANCE)
        wanted = usual * math.sqrt(fit.density.moments(fit.particles).beta.mean())
        if wanted <= radius:
            return fit
        radius = _ROOM * wanted


def _result(
    goal: Goal, fit: Fit, noise: Noise, solution: Solution, settings: Mapping[str, Any]
) -> NonlinearMaxEnt:
    multipliers, log_partition = fit.density.multipliers, solution.log_partition
    x2, w2 = solution.incoming_squares, solution.outgoing_squares
    moments = Multipliers(w2.value, x2.value, fit.problem.targets - fit.ridge * multipliers.lam)
    entropy = entropy_of(multipliers, float(log_partition.value), moments)
    # Unlike the dual, the entropy is not stationary in the variances or in λ.
    from_variances = np.linalg.norm(np.append(x2.error, w2.error)) / 2
    from_lambda = math.sqrt(2 * max(noise.nats, 0) * np.sum(fit.ridge * multipliers.lam**2))
    return NonlinearMaxEnt(
        goal,
        solution,
        x2.value * goal.incoming_scale**2,
        w2.value * goal.outgoing_scale**2,
        max(float(fit.errors[0]), MIN_TOLERANCE),
        entropy + goal.log_scale,
        math.hypot(log_partition.error, from_variances, from_lambda),
        settings,
    )
