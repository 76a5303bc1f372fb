"""Tightening the tolerance, rung by rung, until surrogates perform as the network does."""

import math
from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np

from maxent_ppl.networks.layer import Layer
from maxent_ppl.nulls.nonlinear.distribution import NonlinearMaxEnt
from maxent_ppl.nulls.nonlinear.search import Search
from maxent_ppl.nulls.nonlinear.solver.density import Particles
from maxent_ppl.nulls.nonlinear.solver.fit import Fit
from maxent_ppl.nulls.nonlinear.solver.solution import unlifted
from maxent_ppl.nulls.nonlinear.solver.verify import probe_error, rough_information
from maxent_ppl.support.errors import ConvergenceError, NoSolutionError

from .surrogates import Surrogates

_TOLERANCES = (0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6)
_LAST_RESORT = 0.9
_GOOD_ENOUGH = 0.015  # loss beside the core; half of what the verdict allows
_HOPELESS = 0.05  # loss of one surrogate, after which no more are tried
_TRIES = 4
_MOST_ROUNDS = 40
_PARTICLES_A_MULTIPLIER = 8
_FINAL_SWEEPS = 8


class Rung(NamedTuple):
    """Surrogates pinned to `tolerance`. `information` is NaN where no distribution was fitted."""

    tolerance: float
    information: float
    error: float
    score: float
    move: float


class Climb(NamedTuple):
    """The tightest distribution that was verified, and the tolerance to pin its neurons to."""

    maxent: NonlinearMaxEnt
    pinned_tolerance: float
    rungs: list[Rung]


def climb(
    search: Search,
    surrogates: Surrogates,
    score: Callable[[Layer], float],
    loss: Callable[[float], float],
    wanted: float | None = None,
) -> Climb:
    """Where the fit can go no further, pinning alone goes on.

    Args:
        wanted: A tolerance at which to end, whatever the surrogates score.
    """
    ladder = _TOLERANCES if wanted is None else (*(t for t in _TOLERANCES if t > wanted), wanted)
    fits: list[tuple[float, Fit]] = []
    rungs, fitting = [], True
    for tolerance in ladder:
        fitting = fitting and _tightened(search, tolerance, fits)
        if not fits:
            search.restart()
            tighten(search, _LAST_RESORT)
            fits.append((_LAST_RESORT, copy(search.fit)))
        fitted, fit = fits[-1]
        scores, moves = [], []
        for _ in range(_TRIES):
            pinned = surrogates.pin(_layer_from(search, fit, surrogates.neurons), tolerance, fitted)
            scores.append(score(pinned.layer))
            moves.append(pinned.move)
            if loss(scores[-1]) > _HOPELESS:
                break
        information = _rough(fit, tolerance) if fitting else (math.nan, math.nan)
        rungs.append(Rung(tolerance, *information, float(np.mean(scores)), float(np.mean(moves))))
        if wanted is None:
            if loss(rungs[-1].score) <= _GOOD_ENOUGH + 1e-12 or not pinned.reached:
                break
            # Past this, the particles' noise would swamp the fit.
            fitting &= fit.dimension * _PARTICLES_A_MULTIPLIER < len(fit.particles.x)
    enough = max(min(loss(rung.score) for rung in rungs), _GOOD_ENOUGH) + 1e-12
    chosen = wanted or next(rung.tolerance for rung in rungs if loss(rung.score) <= enough)
    maxent = _finished(search, [pair for pair in fits if pair[0] >= chosen] or fits)
    return Climb(maxent, chosen, _with_verified(rungs, maxent))


def tighten(search: Search, tolerance: float) -> None:
    """If far peaks may be why it fails, it starts again within the usual bound."""
    try:
        search.tighten(tolerance, _MOST_ROUNDS)
    except (ConvergenceError, NoSolutionError):
        if not search.confine():
            raise
        tighten(search, tolerance)


def _tightened(search: Search, tolerance: float, fits: list[tuple[float, Fit]]) -> bool:
    try:
        tighten(search, tolerance)
    except (ConvergenceError, NoSolutionError):
        return False
    fits.append((tolerance, copy(search.fit)))
    return True


def _rough(fit: Fit, tolerance: float) -> tuple[float, float]:
    value, error = rough_information(fit)
    return float(value), math.hypot(error, probe_error(fit.density, tolerance))


def _with_verified(rungs: list[Rung], maxent: NonlinearMaxEnt) -> list[Rung]:
    """The verified information replaces the rough one at its tolerance."""
    tolerance, by_tolerance = maxent.tolerance, {rung.tolerance: rung for rung in rungs}
    error = math.hypot(maxent.information_error, probe_error(maxent.solution.density, tolerance))
    *_, score, move = by_tolerance.get(tolerance, (math.nan, math.nan))
    by_tolerance[tolerance] = Rung(tolerance, maxent.information, error, score, move)
    return sorted(by_tolerance.values(), reverse=True)


def _finished(search: Search, fits: list[tuple[float, Fit]]) -> NonlinearMaxEnt:
    tolerance, search.fit = fits[-1]
    try:
        return search.finish(tolerance, _FINAL_SWEEPS)
    except ConvergenceError:
        again = fits[:-1]
        if search.confine() and _tightened(search, tolerance, again):
            return _finished(search, again)
        if len(fits) == 1:
            raise
    return _finished(search, fits[:-1])


def _layer_from(search: Search, fit: Fit, neurons: int) -> Layer:
    """Neurons from the particles of a fit that is not yet finished."""
    parts: list[Particles] = []
    rng, particles = fit.rng, fit.particles
    while sum(len(part.x) for part in parts) < neurons:
        if parts:
            particles, _, _ = fit.kernel.sweep(fit.density, particles, rng)
        parts.append(unlifted(particles, rng))
    x, mean = (np.vstack([getattr(part, name) for part in parts]) for name in ("x", "mean"))
    w = mean + rng.standard_normal(mean.shape) / np.sqrt(2 * fit.density.multipliers.alpha)
    rows, goal = rng.permutation(len(x))[:neurons], search.goal
    return Layer(x[rows] * goal.incoming_scale, w[rows] * goal.outgoing_scale, goal.activation)
