"""`solve` and `min_variance`, for the linearised network."""

import math

import numpy as np
from numpy.typing import ArrayLike

from maxent_ppl.support.errors import ConvergenceError, NoSolutionError, warn
from maxent_ppl.support.types import Floats
from maxent_ppl.tasks.task import Task, require_task

from .arguments import checked_gains, checked_variances, takes_symmetric_path
from .distribution import MaxEnt
from .parameters import Eigenvalues
from .solver import general, symmetric

EXACT_TOLERANCE = 1e-9
GENERAL_TOLERANCE = 1e-7  # without symmetry, rounding in 1 - Q cannot be avoided
QUADRATURE_TOLERANCE = 1e-6
_COARSE_QUADRATURE = 1e-3

MultiplierValues = tuple[float, Floats, Eigenvalues | Floats]


def solve(
    task: Task,
    variance: float | None = None,
    gains: str | ArrayLike = "binary",
    *,
    output_variance: float | None = None,
    input_variance: ArrayLike | None = None,
) -> MaxEnt:
    """Find the maximum-entropy distribution of neurons for a linearised network that does `task`.

    The distribution is the most random one with the given weight variances whose couplings E[w D_c
    I_a] equal the task's target. Here w is a neuron's output weight, I_a its weight from input a,
    and D_c its gain in context c.

    A target is *symmetric* if it has one value on its diagonal and one value off it. With a single
    input variance, and binary or continuous gains, such a target is solved at any number of
    contexts. Its multipliers γ then have only the two eigenvalues `MaxEnt.s` and `MaxEnt.t`.

    Args:
        task: The task, such as ``input_selection(contexts)``.
        variance: The weight scale σ² = E[w²] = E[I_a²]. Alternatively, give both `output_variance`
            and `input_variance`. The correlations depend only on the product σ_w σ_I.
        gains: ``"binary"`` for gains of 0 or 1, as with ReLU; ``"continuous"`` for gains in [0, 1],
            as with erf or tanh; or an array (neurons, contexts) of gains to hold fixed.
        output_variance: E[w²].
        input_variance: E[I_a²]: one number, or one per input.

    Raises:
        NoSolutionError: The weight scale is not above `min_variance`.
        ConvergenceError: The weight scale is so close to `min_variance` that multipliers in float64
            cannot meet the constraints.

    References:
        Hruza and Ostojic, "Balancing structure and randomness", arXiv:2605.25607.

    >>> from maxent_ppl import input_selection
    >>> round(solve(input_selection(2), variance=2.0).entropy, 6)
    5.924732
    """
    gains = checked_gains(require_task(task), gains)
    output, inputs = checked_variances(task, variance, output_variance, input_variance)
    use_symmetry = takes_symmetric_path(task, gains, equal_inputs=inputs.min() == inputs.max())
    found: MultiplierValues | None
    if is_blank(task):
        gamma = Eigenvalues(0.0, 0.0) if use_symmetry else np.zeros((task.inputs, task.contexts))
        found = 1 / (2 * output), 1 / (2 * inputs), gamma
    elif use_symmetry:
        found = _solve_symmetric(task, str(gains), output, float(inputs[0]))
    else:
        found = _solve_general(task, gains, output, inputs)
    if found is not None:
        alpha, beta, gamma = found
        maxent = MaxEnt(
            task,
            gains,
            output_variance=output,
            input_variance=inputs,
            alpha=alpha,
            beta=beta,
            coupling_multipliers=gamma,
            settings={"source": "solve"},
        )
        if meets_constraints(maxent):
            return maxent
    raise _failure(task, gains, output, inputs, use_symmetry)


def min_variance(task: Task, gains: str | ArrayLike = "binary") -> float:
    """Find the weight scale σ² above which `solve` has a solution, or ``inf`` if it never has.

    This assumes that all inputs have the same variance. If they do not, call `solve`, and read the
    bound from its `NoSolutionError`.

    >>> from maxent_ppl import input_selection
    >>> min_variance(input_selection(3))
    1.5
    """
    gains = checked_gains(require_task(task), gains)
    return _smallest_variance(task, gains, np.ones(task.inputs), takes_symmetric_path(task, gains))


def is_blank(task: Task) -> bool:
    return not np.any(task.symmetry or task.target)


def meets_constraints(maxent: MaxEnt) -> bool:
    """Check the constraints from the final multipliers alone, independently of the solver."""
    with np.errstate(invalid="ignore", divide="ignore"):  # rounding may have made 1 - Q zero
        if maxent.gain_kind != "continuous":
            return maxent.residual <= (EXACT_TOLERANCE if maxent.symmetric else GENERAL_TOLERANCE)
        if maxent.symmetric:
            return maxent.residual <= QUADRATURE_TOLERANCE
        if not maxent.residual <= QUADRATURE_TOLERANCE + maxent.quadrature_error:
            return False
    if maxent.quadrature_error > _COARSE_QUADRATURE:
        warn(
            f"The constraints hold only to {maxent.residual:.1e}, the error of the quadrature over "
            f"{maxent.contexts} continuous gains. Fixed or binary gains have no such error."
        )
    return True


def _solve_symmetric(
    task: Task, kind: str, output: float, inputs: float
) -> MultiplierValues | None:
    variance = math.sqrt(output * inputs)
    if variance <= symmetric.feasible_variance(task):
        return None
    curve = symmetric.Curve(task, kind)
    point, boundary = curve.find(variance, curve.log_weight_scale)
    if boundary is not None:
        return None
    alpha, beta, gamma = curve.multipliers(
        point.form,
        (1 + point.excess) / (2 * output),
        (1 + point.excess / task.contexts) / (2 * inputs),
    )
    return alpha, np.full(task.inputs, beta), gamma


def _solve_general(
    task: Task, gains: str | Floats, output: float, inputs: Floats
) -> MultiplierValues | None:
    scale = np.sqrt(output * inputs)
    problem = general.problem_of(task.target / scale, gains)
    found = None if _out_of_reach(problem) else general.maximise_entropy(problem)
    if found is None:
        return None
    alpha, beta, gamma = found
    return float(alpha / output), beta / inputs, gamma / scale[:, None]


def _out_of_reach(problem: general.ReducedProblem) -> bool:
    return bool(np.abs(problem.unreachable).max() > EXACT_TOLERANCE * np.abs(problem.target).max())


def _smallest_variance(
    task: Task, gains: str | Floats, inputs: Floats, use_symmetry: bool
) -> float:
    """The smallest σ_w √mean(σ_a²) when the input variances are proportional to `inputs`."""
    if is_blank(task):
        return 0.0
    continuous = isinstance(gains, str) and gains == "continuous"
    if continuous and task.contexts == 1:  # the moments diverge at the boundary, as binary ones do
        return _smallest_variance(task, "binary", inputs, use_symmetry)
    if use_symmetry and continuous:
        return symmetric.Curve(task, "continuous").boundary_variance()
    if use_symmetry:
        return symmetric.feasible_variance(task)
    problem = general.problem_of(task.target / np.sqrt(inputs / inputs.mean()), gains)
    return math.inf if _out_of_reach(problem) else general.smallest_variance(problem)


def _failure(
    task: Task, gains: str | Floats, output: float, inputs: Floats, use_symmetry: bool
) -> Exception:
    """Work out why no solution was found, and return the error to raise."""
    kind = gains if isinstance(gains, str) else "these fixed"
    variance, bound = (
        math.sqrt(output * inputs.mean()),
        _smallest_variance(task, gains, inputs, use_symmetry),
    )
    if math.isinf(bound):
        return NoSolutionError(
            "The constraints are infeasible at any variance: some contexts have linearly dependent "
            "gains, and the target does not share that dependence. Use gains that tell the "
            "contexts apart.",
            "infeasible",
            bound,
        )
    if variance > bound * (1 + 1e-12):
        advice = "Raise the variance"
        if use_symmetry:
            safe = symmetric.Curve(task, kind).resolved_variance(above=variance)
            advice += f": {safe * 1.001:.5g} would work"
        return ConvergenceError(
            f"A solution exists above variance {bound:.9g}, but at {variance:.9g} it lies so close "
            f"to Q = 1 that float64 multipliers cannot meet the constraints. {advice}."
        )
    remedy = f"The smallest variance that works is just above {bound:.7g}"
    if inputs.min() != output or inputs.max() != output:
        remedy += f" (as σ_w σ_I): multiply every variance by more than {bound / variance:.7g}"
    feasible = (
        _smallest_variance(task, "binary", inputs, use_symmetry) if kind == "continuous" else bound
    )
    if variance <= feasible or feasible == bound:
        return NoSolutionError(
            f"The constraints are infeasible at variance {variance:.7g}: with {kind} gains, "
            f"weights this small cannot produce the target. {remedy}.",
            "infeasible",
            bound,
        )
    return NoSolutionError(
        f"The highest entropy is not attained at variance {variance:.7g} with continuous gains: "
        "the constraints can be met, but no density is the most random, because ever fewer "
        f"neurons would take ever larger weights. {remedy}; binary gains work above "
        f"{feasible:.7g}.",
        "not attained",
        bound,
    )
