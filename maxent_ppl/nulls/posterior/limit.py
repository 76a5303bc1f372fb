"""The Bayesian posterior of one neuron in an infinitely wide network."""

from typing import TYPE_CHECKING, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from maxent_ppl.support import checks, limits, seeds
from maxent_ppl.support.activations import LINEAR, POSTERIOR_NETWORKS
from maxent_ppl.support.errors import ConvergenceError, InputError, NoSolutionError
from maxent_ppl.support.types import Floats
from maxent_ppl.tasks.task import Task, require_task

from ..linear.arguments import GAIN_KINDS, checked_gains, takes_symmetric_path
from ..linear.distribution import MaxEnt
from ..linear.solve import MultiplierValues, is_blank, meets_constraints, solve
from ..linear.solver import general, symmetric
from ..linear.solver.roots import threshold

if TYPE_CHECKING:
    from ..nonlinear.distribution import NonlinearMaxEnt


@overload
def posterior_limit(
    task: Task,
    prior_variance: float = ...,
    temperature: float = ...,
    gains: str | ArrayLike = ...,
    *,
    network: Literal["gain-modulated"] = ...,
    stimuli: None = ...,
    seed: seeds.Seed = ...,
    progress: bool = ...,
) -> MaxEnt: ...
@overload
def posterior_limit(
    task: Task,
    prior_variance: float = ...,
    temperature: float = ...,
    gains: str = ...,
    *,
    network: Literal["relu", "erf", "tanh"],
    stimuli: int | None = ...,
    seed: seeds.Seed = ...,
    progress: bool = ...,
) -> "NonlinearMaxEnt": ...
@overload
def posterior_limit(
    task: Task,
    prior_variance: float = ...,
    temperature: float = ...,
    gains: str | ArrayLike = ...,
    *,
    network: str,
    stimuli: int | None = ...,
    seed: seeds.Seed = ...,
    progress: bool = ...,
) -> "MaxEnt | NonlinearMaxEnt": ...
@limits.refusing_out_of_memory("The posterior", "Use fewer contexts or inputs.")
def posterior_limit(
    task: Task,
    prior_variance: float = 2.0,
    temperature: float = 0.1,
    gains: str | ArrayLike = "binary",
    *,
    network: str = LINEAR,
    stimuli: int | None = None,
    seed: seeds.Seed = 0,
    progress: bool = True,
) -> "MaxEnt | NonlinearMaxEnt":
    """Solve for the posterior of one neuron in an infinitely wide network.

    This is the limit of `bayesian_posterior` as the number of neurons grows. It is a
    maximum-entropy distribution whose multipliers α and β are both 1 / (2 prior_variance).

    The gain-modulated network gives an exact `MaxEnt`, with γᵀ = (target - coupling) / temperature.
    Its ``task`` holds the coupling that the posterior reaches, which falls a little short of the
    target.

    A non-linear network gives a `NonlinearMaxEnt` at the posterior's own variances, found by Monte
    Carlo. Its ``tolerance`` is the posterior's error on the stimuli, and its ``bound`` is in units
    of the prior's standard deviation.

    Args:
        network, gains, stimuli: As in `bayesian_posterior`. For the gain-modulated network, `gains`
            may also be an array, as in `solve`.
        seed, progress: Used only for non-linear networks.

    Raises:
        NoSolutionError: With continuous gains and a narrow prior, the limit has no density.
    """
    require_task(task)
    prior = checks.positive(prior_variance, "prior_variance")
    temperature = checks.positive(temperature, "temperature")
    if checks.choice(network, "network", POSTERIOR_NETWORKS) == LINEAR:
        if stimuli is not None:
            raise InputError("The gain-modulated network's error is exact. Leave stimuli out.")
        return _linear_limit(task, checked_gains(task, gains), prior, temperature)
    if not isinstance(gains, str):
        raise InputError(f"A {network} network's gains follow from its weights. Leave gains out.")
    checks.choice(gains, "gains", GAIN_KINDS)

    from .models import stimulus_count, white_stimuli
    from .nonlinear_limit import nonlinear_limit

    points = white_stimuli(stimulus_count(stimuli, task.inputs), task.inputs)
    return nonlinear_limit(
        task,
        network,
        points,
        prior=prior,
        temperature=temperature,
        seed=seeds.as_int(seed),
        progress=progress,
    )


def _linear_limit(task: Task, gains: str | Floats, prior: float, temperature: float) -> MaxEnt:
    if is_blank(task):
        return solve(task, prior, gains)
    settings = {"source": "posterior_limit", "prior_variance": prior, "temperature": temperature}
    found = _multipliers(task, gains, prior, temperature)
    if found is None and isinstance(gains, str) and gains == "continuous":
        raise _no_density(task, prior, temperature)
    if found is not None:
        # The multipliers determine the moments. This draft has placeholder moments, and serves only
        # to compute the true ones.
        draft = MaxEnt(task, gains, prior, np.full(task.inputs, prior), *found)
        with np.errstate(invalid="ignore", divide="ignore"):  # rounding may have made 1 - Q zero
            _, squares, coupling, _ = draft.law.achieved()
        if np.isfinite(squares).all():
            coupling = coupling * prior
            own = Task.symmetric(task.contexts, *coupling) if draft.symmetric else Task(coupling)
            output, inputs = prior * (1 + float(squares.sum())), prior * (1 + squares)
            limit = MaxEnt(own, gains, output, inputs, *found, settings)
            if meets_constraints(limit) and _is_stationary(limit, task, temperature):
                return limit
    raise ConvergenceError(
        "The posterior lies so close to Q = 1 that float64 multipliers cannot describe it. "
        "Raise prior_variance or temperature."
    )


def _multipliers(
    task: Task, gains: str | Floats, prior: float, temperature: float
) -> MultiplierValues | None:
    alpha, ridge = 1 / (2 * prior), temperature / prior**2
    if takes_symmetric_path(task, gains):
        curve = symmetric.Curve(task, str(gains), ridge)
        point, boundary = curve.find(prior, curve.log_prior_variance)
        alpha, beta, eigenvalues = curve.multipliers(point.form, alpha, alpha)
        return None if boundary else (alpha, np.full(task.inputs, beta), eigenvalues)
    gamma = general.posterior_multipliers(general.problem_of(task.target / prior, gains), ridge)
    return None if gamma is None else (alpha, np.full(task.inputs, alpha), gamma / prior)


def _is_stationary(limit: MaxEnt, task: Task, temperature: float) -> bool:
    """Whether coupling + temperature γᵀ is the target."""
    if limit.symmetric and task.symmetry and limit.task.symmetry:
        target = np.array(task.symmetry.eigenvalues(task.contexts))
        reached = np.array(limit.task.symmetry.eigenvalues(task.contexts))
        gamma = np.array([limit.s, limit.t])
    else:
        target, reached, gamma = task.target, limit.coupling, limit.gamma.T
    return bool(np.abs(reached + temperature * gamma - target).max() <= 1e-8 * np.abs(target).max())


def _no_density(task: Task, prior: float, temperature: float) -> NoSolutionError:
    def works(variance: float) -> bool:
        return _multipliers(task, "continuous", variance, temperature) is not None

    high = threshold(works, prior, 1.002)
    return NoSolutionError(
        f"With continuous gains at prior_variance {prior:g} and temperature {temperature:g}, the "
        "limit is not attained by any density: ever fewer neurons take ever larger weights. Raise "
        f"prior_variance to {1.001 * high:.4g} or more, raise temperature, or use binary gains.",
        "not attained",
        high,
    )
