"""The posterior of one neuron in an infinitely wide non-linear network.

In units of the prior's standard deviation, it belongs to the family that `solve_nonlinear` fits,
with α = β = 1/2. The likelihood acts as a ridge penalty on the multipliers λ.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float

from maxent_ppl.support import checks, limits, seeds
from maxent_ppl.support.errors import ConvergenceError
from maxent_ppl.support.progress import progress_bar
from maxent_ppl.support.threads import one_blas_thread
from maxent_ppl.support.types import Floats
from maxent_ppl.tasks.task import Task

from ..nonlinear.distribution import NonlinearMaxEnt
from ..nonlinear.goals import Goal, task_responses
from ..nonlinear.solve import MIN_TOLERANCE, require_solvable
from ..nonlinear.solver.density import DualVector
from ..nonlinear.solver.fit import Noise, ParticleFit, affordable_sweeps
from ..nonlinear.solver.problem import is_bounded, usual_radius
from ..nonlinear.solver.solution import VerifiedDensity
from ..nonlinear.solver.verify import (
    MAX_DECORRELATION_SWEEPS,
    decorrelation_sweeps,
    entropy_of,
    verified,
)

_PARTICLES = 8192
_RADIUS_MARGIN = 1.25  # the factor by which the bound exceeds what the variances so far require
_STANDARD_ERRORS = 4.0
_ATTEMPTS = 3
_MIN_SWEEPS = 8  # over which the last Newton steps may average


@one_blas_thread()
def nonlinear_limit(
    task: Task,
    activation: str,
    stimuli: Float[np.ndarray, "stimuli inputs"],
    *,
    prior: float,
    temperature: float,
    seed: int,
    progress: bool,
) -> NonlinearMaxEnt:
    """Solve for the infinite-width limit of `models.nonlinear` on these whitened `stimuli`."""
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
            noise = fit.polish(attempt * max(affordable_sweeps(fit.problem), _MIN_SWEEPS))
            sweeps_to_mix = decorrelation_sweeps(fit)
            solution = verified(fit, noise, attempt * (3 * sweeps_to_mix + 2))
            measured, error = solution.misses
            if np.abs(measured - fit.errors) <= _STANDARD_ERRORS * error:
                return _result(
                    goal,
                    fit,
                    noise,
                    solution,
                    settings | {"mixed": sweeps_to_mix < MAX_DECORRELATION_SWEEPS},
                )
    raise ConvergenceError(
        f"The limit failed its check on new particles: its relative squared error is "
        f"{measured[0]:.2g}, not {fit.errors[0]:.2g}. Raise temperature or prior_variance."
    )


def _approached(
    goal: Goal, stimuli: Floats, ridge: float, seed: int, tick: Callable[[float], object]
) -> ParticleFit:
    """Fit the multipliers, widening the bound on the weights until it suits their variances.

    The bound is then as wide, in the posterior's standard deviations, as in `solve_nonlinear`.
    """
    assert goal.task is not None
    responses = task_responses(goal.task, goal.activation, stimuli)
    usual, rng = usual_radius(len(goal.incoming_scale)), seeds.generator(seed, "particles")
    radius = math.inf if is_bounded(goal.activation) else _RADIUS_MARGIN * usual
    while True:
        fit = ParticleFit(
            goal.standardised(responses, radius), _PARTICLES, rng, tick=tick, ridge=ridge
        )
        fit.approach(MIN_TOLERANCE)
        wanted = usual * math.sqrt(fit.density.moments(fit.particles).beta.mean())
        if wanted <= radius:
            return fit
        radius = _RADIUS_MARGIN * wanted


def _result(
    goal: Goal,
    fit: ParticleFit,
    noise: Noise,
    solution: VerifiedDensity,
    settings: Mapping[str, object],
) -> NonlinearMaxEnt:
    multipliers, log_partition = fit.density.multipliers, solution.log_partition
    x2, w2 = solution.incoming_squares, solution.outgoing_squares
    moments = DualVector(w2.value, x2.value, fit.problem.targets - fit.ridge * multipliers.lam)
    entropy = entropy_of(multipliers, float(log_partition.value), moments)
    # Unlike the dual, the entropy is not stationary in the variances or in λ.
    from_variances = np.linalg.norm(np.append(x2.error, w2.error)) / 2
    from_lambda = math.sqrt(2 * max(noise.nats, 0) * np.sum(fit.ridge * multipliers.lam**2))
    return NonlinearMaxEnt(
        goal,
        solution,
        incoming_variance=x2.value * goal.incoming_scale**2,
        outgoing_variance=w2.value * goal.outgoing_scale**2,
        tolerance=max(float(fit.errors[0]), MIN_TOLERANCE),
        entropy=entropy + goal.log_scale,
        information_error=math.hypot(log_partition.error, from_variances, from_lambda),
        settings=settings,
    )
