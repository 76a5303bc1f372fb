"""Tightening the tolerance, rung by rung, until surrogates do the task."""

import math
from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np

from maxent_ppl.networks.layer import Layer
from maxent_ppl.nulls.nonlinear.density import Particles
from maxent_ppl.nulls.nonlinear.distribution import NonlinearMaxEnt
from maxent_ppl.nulls.nonlinear.solution import unlifted
from maxent_ppl.nulls.nonlinear.solver.fit import Fit
from maxent_ppl.nulls.nonlinear.solver.search import Search
from maxent_ppl.nulls.nonlinear.solver.verify import rough_information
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
) -> Climb:
    """Where the fit can go no further, pinning alone goes on."""
    fits: list[tuple[float, Fit]] = []
    rungs, fitting = [], True
    for tolerance in _TOLERANCES:
        fitting = fitting and _tightened(search, tolerance, fits)
        if not fits:
            _tightened(search, _LAST_RESORT, fits)
        fitted, fit = fits[-1]
        scores, moves = [], []
        for _ in range(_TRIES):
            pinned = surrogates.pin(_layer_from(search, fit, surrogates.neurons), tolerance, fitted)
            scores.append(score(pinned.layer))
            moves.append(pinned.move)
            if loss(scores[-1]) > _HOPELESS:
                break
        information = float(rough_information(fit).value) if fitting else math.nan
        rungs.append(Rung(tolerance, information, float(np.mean(scores)), float(np.mean(moves))))
        if loss(rungs[-1].score) <= _GOOD_ENOUGH + 1e-12 or not pinned.reached:
            break
        # Past this, the particles' noise would swamp the fit.
        fitting &= fit.dimension * _PARTICLES_A_MULTIPLIER < len(fit.particles.x)
    least = min(loss(rung.score) for rung in rungs)
    chosen = next(rung for rung in rungs if loss(rung.score) <= max(least, _GOOD_ENOUGH) + 1e-12)
    usable = [pair for pair in fits if pair[0] >= chosen.tolerance] or fits
    return Climb(_finished(search, usable), chosen.tolerance, rungs)


def _tightened(search: Search, tolerance: float, fits: list[tuple[float, Fit]]) -> bool:
    while True:
        try:
            search.tighten(tolerance, _MOST_ROUNDS)
        except (ConvergenceError, NoSolutionError):
            if search.confine():
                continue
            if tolerance == _LAST_RESORT:
                raise
            if not fits:
                search.restart()
            return False
        fits.append((tolerance, copy(search.fit)))
        return True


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
