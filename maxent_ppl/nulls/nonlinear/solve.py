"""`solve_nonlinear`, and the checks of its arguments."""

import math

import numpy as np
from numpy.typing import ArrayLike

from maxent_ppl.support import checks, limits, seeds
from maxent_ppl.support.activations import activation_named
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.progress import progress_bar
from maxent_ppl.support.threads import one_blas_thread
from maxent_ppl.support.types import Floats
from maxent_ppl.tasks.responses import Responses
from maxent_ppl.tasks.task import Task

from .distribution import NonlinearMaxEnt
from .goals import Goal
from .search import Search
from .solver.problem import is_bounded

MIN_TOLERANCE = 1e-7  # the particles are float32
_MIN_PARTICLES, _MAX_PARTICLES = 1024, 10**7
_LARGEST_DRIVE = 1e4
_SMALLEST_RESPONSE = 1e-8
_LARGEST_BOUND = 1e3


@one_blas_thread()
@limits.refusing_out_of_memory("The fit", "Use fewer particles or probes.")
def solve_nonlinear(
    target: Responses | Task,
    activation: str | None = None,
    *,
    incoming_variance: ArrayLike | None = None,
    outgoing_variance: ArrayLike | None = None,
    output_variance: float | None = None,
    input_variance: ArrayLike | None = None,
    context_variance: ArrayLike | None = None,
    tolerance: float = 1e-3,
    seed: seeds.Seed = 0,
    particles: int | None = None,
    bound: float | None = None,
    progress: bool = True,
) -> NonlinearMaxEnt:
    """Find the maximum-entropy distribution of non-linear neurons whose layer computes a function.

    A neuron has incoming weights x and outgoing weights w, and the layer's response to an input z
    is E[w φ(x·z)]. The distribution is the most random one, at the given variances, whose responses
    are within `tolerance` of their targets. Unlike `solve`, this does not linearise φ. The result
    is found by Monte Carlo, and then verified on new samples.

    Each variance is a mean square, given as one number or as one for each weight.

    Args:
        target: Either `Responses`, which lists inputs and the responses wanted, or a `Task`. A task
            is posed on stimuli that are uniform on [-1, 1], and more are added until the fit holds
            on new ones.
        activation: The activation φ for a task, by default ReLU. `Responses` carry their own.
        incoming_variance, outgoing_variance: The variances of x and w, for `Responses`.
        output_variance, input_variance, context_variance: The variances of the output weight w, the
        input weights I and the context weights H, for a `Task`.
        tolerance: The squared error allowed for each outgoing weight, relative to the sum of its
            squared targets. If those are all 0, the mean squared error is relative to the weight's
            variance instead.
        particles: The number of Monte Carlo samples. More give a smaller error. The default is
            8,192, or fewer if the task's symmetry makes up for it.
        bound: The largest length allowed for x, with each weight in its standard deviations. By
            default there is a bound only where one is needed; see `NonlinearMaxEnt.bound`.

    Raises:
        NoSolutionError: The weights are provably too small for the targets.
        ConvergenceError: The target seems out of reach, or the result fails its verification.
    """
    for_responses = {"incoming_variance": incoming_variance, "outgoing_variance": outgoing_variance}
    for_task = {
        "output_variance": output_variance,
        "input_variance": input_variance,
        "context_variance": context_variance,
    }
    if isinstance(target, Responses):
        if activation not in (None, target.activation):
            raise InputError(
                f"These Responses are for {target.activation!r}. Leave activation out."
            )
        sizes = target.probes.shape[1], target.targets.shape[1]
        x, w = _deviations("Responses", for_responses, sizes, for_task)
        goal = Goal(target, target.activation, x, w)
    elif isinstance(target, Task):
        w, I, H = _deviations(
            "a Task", for_task, (1, target.inputs, target.contexts), for_responses
        )
        goal = Goal(target, "relu" if activation is None else activation, np.append(I, H), w)
    else:
        raise InputError(
            f"target must be Responses or a Task, not {type(target).__name__}. Get one from "
            "Responses(probes, targets) or input_selection(contexts)."
        )
    require_solvable(goal)
    tolerance, bound = checked_tolerance(tolerance), _checked_bound(bound, goal)
    if particles is not None:
        particles = checks.count(
            particles, "particles", minimum=_MIN_PARTICLES, maximum=_MAX_PARTICLES
        )
    with progress_bar(0, "Solving", " sweeps", progress) as bar:

        def tick(aim: float) -> None:
            bar.set_postfix_str(f"error {max(aim, tolerance):.2g} → {tolerance:.2g}", refresh=False)
            bar.update()

        maxent = Search(
            goal, seeds.as_int(seed), particles=particles, bound=bound, tick=tick
        ).solve(tolerance)
    if not maxent.settings["mixed"]:
        warn(
            "The chains move too slowly to forget where they start, so samples may be biased and "
            "the stated errors too small. Raise tolerance or particles, or lower bound."
        )
    return maxent


def checked_tolerance(tolerance: float) -> float:
    if not MIN_TOLERANCE <= (number := checks.positive(tolerance, "tolerance")) < 1:
        raise InputError(
            f"tolerance is a relative squared error from {MIN_TOLERANCE:g} to below 1, not "
            f"{number:g}. Try 0.001."
        )
    return number


def require_solvable(goal: Goal) -> None:
    """Refuse sizes and scales that the solver cannot take."""
    activation_named(goal.activation)
    checks.count(
        len(goal.incoming_scale), "The number of incoming weights", maximum=limits.MAX_INCOMING
    )
    checks.count(
        len(goal.outgoing_scale), "The number of outgoing weights", maximum=limits.MAX_OUTGOING
    )
    if isinstance(goal.source, Responses):
        checks.count(len(goal.source.probes), "The number of probes", maximum=limits.MAX_PROBES)
    problem = goal.problem(stimuli=2)
    drive, response = np.abs(problem.probes).max(), np.abs(problem.targets).max(0)
    if not 1 / _LARGEST_DRIVE <= drive <= _LARGEST_DRIVE:
        raise InputError(
            f"Probes times the incoming weights' deviations reach {drive:.3g}, and the solver "
            f"needs {1 / _LARGEST_DRIVE:g} to {_LARGEST_DRIVE:g}. Rescale either."
        )
    if (least := response.min(where=response > 0, initial=1)) < _SMALLEST_RESPONSE:
        raise InputError(
            f"An outgoing weight's targets reach only {least:.3g} of its deviation, and the "
            f"solver needs {_SMALLEST_RESPONSE:g}. Rescale them, or make them 0."
        )


def _deviations(
    kind: str,
    wanted: dict[str, ArrayLike | None],
    sizes: tuple[int, ...],
    others: dict[str, ArrayLike | None],
) -> list[Floats]:
    """Check that only the `wanted` variances are given, and return their square roots."""
    wrong = [name for name, value in others.items() if value is not None]
    if wrong or any(value is None for value in wanted.values()):
        without = f", and not {wrong[0]}" if wrong else ""
        raise InputError(f"For {kind}, give {' and '.join(wanted)}{without}.")
    result = []
    for (name, value), size in zip(wanted.items(), sizes, strict=True):
        variances = checks.finite(checks.scalar(value, name), name)
        if variances.shape not in ((), (1,), (size,)):
            raise InputError(f"{name} has shape {variances.shape}. Give one number, or {size}.")
        result.append(np.sqrt([checks.positive(v, name) for v in np.broadcast_to(variances, size)]))
    return result


def _checked_bound(bound: float | None, goal: Goal) -> float | None:
    if bound is None:
        return None
    if isinstance(value := checks.scalar(bound, "bound"), float) and value == math.inf:
        if is_bounded(goal.activation):
            return value
        raise InputError(
            f"With {goal.activation!r} the density may have no normaliser. Give a finite bound."
        )
    least = math.sqrt(len(goal.incoming_scale) + 2)  # a uniform ball then has variance 1
    if (number := checks.positive(bound, "bound")) < least:
        raise InputError(
            f"Within bound {number:g} the variances have no room. Give more than {least:.3g}."
        )
    if number > _LARGEST_BOUND:
        raise InputError(
            f"bound is in standard deviations, and no particle would reach {number:g}. Give at "
            f"most {_LARGEST_BOUND:,g}, or leave it out."
        )
    return number
