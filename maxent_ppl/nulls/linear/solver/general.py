"""The solver for any target: Newton's method, and a continuation method where that fails.

Everything here is in units in which the requested variances are 1.

The continuation follows the solutions down from large variance, with α + Σβ held constant. Each
point on that path is a solution at one variance, and also proves that a slightly smaller variance
is infeasible. The path therefore brackets the smallest variance, and tells an impossible target
from a hard one. `min_variance` is where it ends.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from maxent_ppl.support.threads import one_blas_thread
from maxent_ppl.support.types import Floats

from ..gains.measures import Measure, Nodes, measure_of
from .dual import Dual, DualPoint

_DIRECT_STEPS = 25  # of Newton's method, before continuation is tried
_CORRECTOR_STEPS = 20  # of Newton's method, at each point of the path
_FINAL_STEPS = 200  # of Newton's method, from the path to the requested variance
_BOUNDARY_GAP = 1e-10  # a smaller gap counts as having closed
_BOUND_PRECISION = 1e-7  # relative, of the smallest variance


class ReducedProblem(NamedTuple):
    """A target in a basis of contexts in which the gains have full rank.

    Attributes:
        basis: Its rows span the gains. The real γ is the reduced one times this matrix.
        unreachable: The part of the target that no weights can produce with these gains.
    """

    measure: Measure
    target: Float[np.ndarray, "rank inputs"]
    basis: Float[np.ndarray, "rank contexts"]
    unreachable: Float[np.ndarray, "contexts inputs"]


def problem_of(target: Floats, gains: str | Floats) -> ReducedProblem:
    contexts = len(target)
    if isinstance(gains, str):
        return ReducedProblem(measure_of(gains, contexts), target, np.eye(contexts), 0 * target)
    _, singular, directions = np.linalg.svd(gains, full_matrices=False)
    basis = directions[singular > 1e-9 * singular[0]]
    reduced = basis @ target
    nodes = Nodes(gains @ basis.T, 1 / len(gains), fixed=True)
    return ReducedProblem(nodes, reduced, basis, target - basis.T @ reduced)


@one_blas_thread()
def maximise_entropy(problem: ReducedProblem) -> tuple[float, Floats, Floats] | None:
    """Find (α, β, γ). Returns None if there is no solution at unit variances."""
    dual = Dual(problem.measure, problem.target)
    found = dual.minimise(dual.origin(), strength=1.0, steps=_DIRECT_STEPS, floor=_BOUNDARY_GAP)
    if found is None:
        for variance, strength, x in _descend(dual):
            if variance - 1 / strength > 1:
                break
            if variance <= 1 and (start := dual.at(x)):
                found = dual.minimise(start, strength=1.0, steps=_FINAL_STEPS)
                break
    if found is None:
        return None
    alpha, beta, gamma = dual.unpack(found[0].x)
    return alpha, beta, gamma @ problem.basis


@one_blas_thread()
def smallest_variance(problem: ReducedProblem) -> float:
    """Find the smallest weight scale that has a solution, as a multiple of the requested one."""
    path = list(_descend(Dual(problem.measure, problem.target)))
    (before, earlier, _), (variance, strength, _) = path[-2:]
    if isinstance(problem.measure, Nodes) and not problem.measure.fixed:
        return variance  # with continuous gains, the path ends where the gap closes
    # The bound lies within 1 / strength below, and is approached as 1 / strength.
    remaining = (before - variance) / (strength / earlier - 1)
    return variance - min(max(remaining, 0), 1 / strength)


@one_blas_thread()
def posterior_multipliers(problem: ReducedProblem, ridge: float) -> Floats | None:
    """Find the posterior's γ under a prior of unit variance.

    Returns None if the gap closes first.
    """
    dual = Dual(problem.measure, problem.target, free="none", ridge=ridge)
    found = dual.minimise(dual.origin(), strength=1.0, steps=_DIRECT_STEPS, floor=_BOUNDARY_GAP)
    strength, point = (1.0, found[0]) if found else list(_follow(dual, 1.0))[-1]
    # Along directions that the gains miss, the coupling is 0 and γ = T / ridge.
    gamma = dual.unpack(point.x)[2] @ problem.basis + problem.unreachable.T / ridge
    return gamma if strength == 1 else None


def _descend(dual: Dual) -> Iterator[tuple[float, float, Floats]]:
    """Yield solutions at ever smaller weight scales: σ², the strength, and the multipliers.

    With α + Σβ held constant, a minimum exists at any strength. It is the maximum-entropy
    distribution at σ² = floor + 1 / strength, where no σ² below `floor` is feasible.
    """
    for strength, point in _follow(replace(dual, free="shares"), math.inf):
        floor = dual.pull @ point.x / point.x[: dual.scales].sum()
        variance = floor + 1 / strength
        yield variance, strength, point.x * variance * strength
        if strength * floor > 1 / _BOUND_PRECISION:
            return


def _follow(dual: Dual, end: float) -> Iterator[tuple[float, DualPoint]]:
    """Yield minima at rising strength by predictor-corrector steps, until `end` or a closed gap."""
    point, strength = dual.origin(), 0.0
    tangent = dual.newton_step(dual.derivatives(point, 0.0)[1], -dual.pull)
    rise = min(1 / math.sqrt(tangent @ dual.pull), end)
    while strength < end and rise > 1e-9 * strength:
        goal = min(strength + rise, end)
        # Far along the path, the multipliers are linear in 1 / strength.
        lead = (goal - strength) * (strength / goal if strength else 1.0)
        guess = dual.at(point.x + lead * tangent, point.smallest_gap / 10)
        found = guess and dual.minimise(
            guess, strength=goal, steps=_CORRECTOR_STEPS, floor=guess.smallest_gap / 300
        )
        if not found:
            rise /= 2
            continue
        (point, hessian), strength = found, goal
        yield strength, point
        if point.smallest_gap < _BOUNDARY_GAP:
            return
        tangent = dual.newton_step(hessian, -dual.pull)
        rise = min(8 * rise, 4 * strength)
