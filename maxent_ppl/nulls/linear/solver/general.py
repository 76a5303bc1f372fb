"""The solver for any target: Newton's method, and a path toward the boundary where that fails.

Everything here is in units where the variances asked for are 1.

The path follows the solutions down from large variance, with α + Σβ held constant. Each point on it
is a solution at one variance and a proof that a slightly smaller one is infeasible, so it brackets
the bound and tells an impossible target from a hard one. `min_variance` is its end.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from maxent_ppl.support.threads import one_blas_thread
from maxent_ppl.support.types import Floats

from ..gains.measures import Measure, Nodes, measure_of
from .dual import Dual, Point

_DIRECT_STEPS = 25
_BOUNDARY_GAP = 1e-10
_BOUND_PRECISION = 1e-7


class Problem(NamedTuple):
    """A target in coordinates where the gains have full rank; γ = γ' @ `basis`.

    Attributes:
        unreachable: The part of the target that no weights can produce with these gains.
    """

    measure: Measure
    target: Floats
    basis: Floats
    unreachable: Floats


def problem_of(target: Floats, gains: str | Floats) -> Problem:
    contexts = len(target)
    if isinstance(gains, str):
        return Problem(measure_of(gains, contexts), target, np.eye(contexts), 0 * target)
    _, singular, directions = np.linalg.svd(gains, full_matrices=False)
    basis = directions[singular > 1e-9 * singular[0]]
    reduced = basis @ target
    nodes = Nodes(gains @ basis.T, 1 / len(gains), fixed=True)
    return Problem(nodes, reduced, basis, target - basis.T @ reduced)


@one_blas_thread()
def maximise_entropy(problem: Problem) -> tuple[float, Floats, Floats] | None:
    """(α, β, γ), or None if the solutions end above the unit weight scale."""
    dual = Dual(problem.measure, problem.target)
    found = dual.minimise(dual.origin(), 1.0, _DIRECT_STEPS, _BOUNDARY_GAP)
    if found is None:
        for variance, strength, x in _descend(dual):
            if variance - 1 / strength > 1:
                break
            if variance <= 1 and (start := dual.at(x)):
                found = dual.minimise(start, 1.0, 200)
                break
    if found is None:
        return None
    alpha, beta, gamma = dual.unpack(found[0].x)
    return alpha, beta, gamma @ problem.basis


@one_blas_thread()
def smallest_variance(problem: Problem) -> float:
    """The factor on the weight scale at which the solutions end."""
    path = list(_descend(Dual(problem.measure, problem.target)))
    (before, earlier, _), (variance, strength, _) = path[-2:]
    if isinstance(problem.measure, Nodes) and not problem.measure.fixed:
        return variance  # with continuous gains, the path ends where the gap closes
    # The bound lies within 1 / strength below, and is approached as 1 / strength.
    remaining = (before - variance) / (strength / earlier - 1)
    return variance - min(max(remaining, 0), 1 / strength)


@one_blas_thread()
def posterior_multipliers(problem: Problem, ridge: float) -> Floats | None:
    """γ of the posterior under a unit prior; None if it lies on the boundary."""
    dual = Dual(problem.measure, problem.target, "none", ridge)
    found = dual.minimise(dual.origin(), 1.0, _DIRECT_STEPS, _BOUNDARY_GAP)
    strength, point = (1.0, found[0]) if found else list(_follow(dual, 1.0))[-1]
    # Along directions that the gains miss, the coupling is 0 and γ = T / ridge.
    gamma = dual.unpack(point.x)[2] @ problem.basis + problem.unreachable.T / ridge
    return gamma if strength == 1 else None


def _descend(dual: Dual) -> Iterator[tuple[float, float, Floats]]:
    """Solutions at ever smaller weight scales, as (σ², strength, multipliers at unit variance).

    With α + Σβ held constant, a minimum exists at any strength. It is the maximum-entropy
    distribution at σ² = floor + 1 / strength, where no σ² below `floor` is feasible.
    """
    for strength, point in _follow(replace(dual, free="shares"), math.inf):
        floor = dual.pull @ point.x / point.x[: dual.scales].sum()
        variance = floor + 1 / strength
        yield variance, strength, point.x * variance * strength
        if strength * floor > 1 / _BOUND_PRECISION:
            return


def _follow(dual: Dual, end: float) -> Iterator[tuple[float, Point]]:
    """Minima at rising strength, up to `end` or the boundary, by prediction and correction."""
    point, strength = dual.origin(), 0.0
    tangent = dual.newton_step(dual.derivatives(point, 0.0)[1], -dual.pull)
    rise = min(1 / math.sqrt(tangent @ dual.pull), end)
    while strength < end and rise > 1e-9 * strength:
        goal = min(strength + rise, end)
        # Far along the path, the multipliers are linear in 1 / strength.
        lead = (goal - strength) * (strength / goal if strength else 1.0)
        guess = dual.at(point.x + lead * tangent, point.smallest_gap / 10)
        found = guess and dual.minimise(guess, goal, 20, guess.smallest_gap / 300)
        if not found:
            rise /= 2
            continue
        (point, hessian), strength = found, goal
        yield strength, point
        if point.smallest_gap < _BOUNDARY_GAP:
            return
        tangent = dual.newton_step(hessian, -dual.pull)
        rise = min(8 * rise, 4 * strength)
