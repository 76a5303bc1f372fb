"""The search for the loosest tolerance at which surrogates perform as well as the network."""

import math
from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np

from maxent_ppl.networks.layer import Layer
from maxent_ppl.nulls.nonlinear.distribution import NonlinearMaxEnt
from maxent_ppl.nulls.nonlinear.search import Search
from maxent_ppl.nulls.nonlinear.solver.density import Particles
from maxent_ppl.nulls.nonlinear.solver.fit import ParticleFit
from maxent_ppl.nulls.nonlinear.solver.solution import unlifted
from maxent_ppl.nulls.nonlinear.solver.verify import probe_error, rough_information
from maxent_ppl.support.errors import ConvergenceError, NoSolutionError

from .surrogates import Surrogates

_TOLERANCES = (0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6)
_FALLBACK_TOLERANCE = 0.9  # if even the first of those cannot be reached
# A shortfall is how much worse a surrogate scores than the core. The verdict allows twice this one.
_ACCEPTED_SHORTFALL = 0.015
_HOPELESS_SHORTFALL = 0.05  # after one such surrogate, no more are tried at that tolerance
_SURROGATES_PER_TOLERANCE = 4
_MAX_NEWTON_STEPS = 40
_MIN_PARTICLES_PER_MULTIPLIER = 8  # with fewer, the particles' noise would swamp the fit
_FINAL_SWEEPS = 8


class CurvePoint(NamedTuple):
    """The fit at one tolerance, and the mean score and move of surrogates pinned to it.

    `information` and its `error` are NaN if the solver could not reach this tolerance.
    """

    tolerance: float
    information: float
    error: float
    score: float
    move: float


class ChosenTolerance(NamedTuple):
    """The outcome of the search.

    Attributes:
        maxent: The verified fit. Its tolerance is looser than `pinned_tolerance` if the solver
            could not reach that.
        pinned_tolerance: The tolerance to which surrogates must be pinned to perform well.
        curve: A point for each tolerance that was tried, the loosest first.
    """

    maxent: NonlinearMaxEnt
    pinned_tolerance: float
    curve: list[CurvePoint]


class _Snapshot(NamedTuple):
    """The solver's state when it had reached a tolerance."""

    tolerance: float
    fit: ParticleFit


def search_tolerance(
    search: Search,
    surrogates: Surrogates,
    *,
    score: Callable[[Layer], float],
    shortfall: Callable[[float], float],
    wanted: float | None = None,
) -> ChosenTolerance:
    """Tighten the tolerance in steps. Once the fit can go no further, tighten only the pinning.

    Args:
        score: Gives the score of the network that is made of a layer's neurons.
        shortfall: Gives how much worse a score is than the core's.
        wanted: A tolerance at which to end, whatever the surrogates score.
    """
    tolerances = (
        _TOLERANCES if wanted is None else [*(t for t in _TOLERANCES if t > wanted), wanted]
    )
    snapshots: list[_Snapshot] = []
    curve, fitting = [], True
    for tolerance in tolerances:
        fitting = fitting and _try_to_reach(search, tolerance, snapshots)
        if not snapshots:
            search.restart()
            tighten(search, _FALLBACK_TOLERANCE)
            snapshots.append(_Snapshot(_FALLBACK_TOLERANCE, copy(search.fit)))
        fitted, fit = snapshots[-1]
        scores, moves = [], []
        for _ in range(_SURROGATES_PER_TOLERANCE):
            pinned = surrogates.pin(_layer_from(search, fit, surrogates.neurons), tolerance, fitted)
            scores.append(score(pinned.layer))
            moves.append(pinned.move)
            if shortfall(scores[-1]) > _HOPELESS_SHORTFALL:
                break
        information = _rough_information(fit, tolerance) if fitting else (math.nan, math.nan)
        mean_score, mean_move = float(np.mean(scores)), float(np.mean(moves))
        curve.append(CurvePoint(tolerance, *information, score=mean_score, move=mean_move))
        if wanted is None:
            if shortfall(mean_score) <= _ACCEPTED_SHORTFALL + 1e-12 or not pinned.reached:
                break
            fitting &= fit.dimension * _MIN_PARTICLES_PER_MULTIPLIER < len(fit.particles.x)
    shortfalls = {point.tolerance: shortfall(point.score) for point in curve}
    enough = max(min(shortfalls.values()), _ACCEPTED_SHORTFALL) + 1e-12
    chosen = wanted or next(tolerance for tolerance, own in shortfalls.items() if own <= enough)
    maxent = _verified(search, [one for one in snapshots if one.tolerance >= chosen] or snapshots)
    return ChosenTolerance(maxent, chosen, _with_verified(curve, maxent))


def tighten(search: Search, tolerance: float) -> None:
    """Reach this tolerance. If distant modes may be why that fails, retry with bounded weights."""
    try:
        search.tighten(tolerance, _MAX_NEWTON_STEPS)
    except (ConvergenceError, NoSolutionError):
        if not search.confine():
            raise
        tighten(search, tolerance)


def _try_to_reach(search: Search, tolerance: float, snapshots: list[_Snapshot]) -> bool:
    """Whether the tolerance was reached. If it was, a snapshot is appended."""
    try:
        tighten(search, tolerance)
    except (ConvergenceError, NoSolutionError):
        return False
    snapshots.append(_Snapshot(tolerance, copy(search.fit)))
    return True


def _rough_information(fit: ParticleFit, tolerance: float) -> tuple[float, float]:
    value, error = rough_information(fit)
    return float(value), math.hypot(error, probe_error(fit.density, tolerance))


def _with_verified(curve: list[CurvePoint], maxent: NonlinearMaxEnt) -> list[CurvePoint]:
    """The curve, with the verified information in place of the rough one at its tolerance."""
    tolerance, by_tolerance = maxent.tolerance, {point.tolerance: point for point in curve}
    error = math.hypot(maxent.information_error, probe_error(maxent.solution.density, tolerance))
    *_, score, move = by_tolerance.get(tolerance, (math.nan, math.nan))
    by_tolerance[tolerance] = CurvePoint(tolerance, maxent.information, error, score, move)
    return sorted(by_tolerance.values(), reverse=True)


def _verified(search: Search, snapshots: list[_Snapshot]) -> NonlinearMaxEnt:
    """The distribution of the tightest snapshot that passes its check on new chains."""
    tolerance, search.fit = snapshots[-1]
    try:
        return search.finish(tolerance, _FINAL_SWEEPS)
    except ConvergenceError:
        retried = snapshots[:-1]
        if search.confine() and _try_to_reach(search, tolerance, retried):
            return _verified(search, retried)
        if len(snapshots) == 1:
            raise
    return _verified(search, snapshots[:-1])


def _layer_from(search: Search, fit: ParticleFit, neurons: int) -> Layer:
    """Neurons drawn from the particles of a fit that is not yet verified."""
    parts: list[Particles] = []
    rng, particles = fit.rng, fit.particles
    while sum(len(part.x) for part in parts) < neurons:
        if parts:
            particles, _, _ = fit.kernel.sweep(fit.density, particles, rng)
        parts.append(unlifted(particles, rng))
    x, mean = np.vstack([part.x for part in parts]), np.vstack([part.mean for part in parts])
    w = mean + rng.standard_normal(mean.shape) / np.sqrt(2 * fit.density.multipliers.alpha)
    rows, goal = rng.permutation(len(x))[:neurons], search.goal
    return Layer(x[rows] * goal.incoming_scale, w[rows] * goal.outgoing_scale, goal.activation)
