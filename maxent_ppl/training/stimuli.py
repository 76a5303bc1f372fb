"""Stimuli, uniform on [-1, 1], and the error of a network on fresh ones."""

import numpy as np
from scipy.stats import qmc

from ..checks import Floats
from .loss import BLOCK, Weights, residuals


def spread_stimuli(count: int, inputs: int, rng: np.random.Generator) -> Floats:
    """(count, inputs) points of a Sobol sequence, which cover the cube better than random ones."""
    if inputs > qmc.Sobol.MAXDIM:
        return rng.uniform(-1, 1, (count, inputs))
    return 2 * qmc.Sobol(inputs, rng=rng).random_base2((count - 1).bit_length())[:count] - 1


def in_blocks(stimuli: Floats) -> Floats:
    return stimuli.astype(np.float32).reshape(-1, BLOCK, stimuli.shape[-1])


def fresh_error(
    activation: str, weights: Weights, target: Floats, count: int, rng: np.random.Generator
) -> tuple[float, float]:
    """The relative squared error on `count` new stimuli, and its standard error."""
    u = rng.uniform(-1, 1, (count, target.shape[1]))
    pieces = in_blocks(u).reshape(-1, 32, BLOCK, u.shape[1])  # one shape, one compilation
    misses = [residuals(activation, weights, piece, np.float32(target)) for piece in pieces]
    miss = np.asarray(misses, np.float64).reshape(count, -1)
    errors = np.sum(miss**2, axis=1) / (np.sum(target**2) / 3)
    return float(errors.mean()), float(errors.std() / count**0.5)
