"""Stimuli, uniform on [-1, 1], and the error of a network on fresh ones."""

import numpy as np
from jaxtyping import Float
from scipy.stats import qmc

from maxent_ppl.support import checks, limits
from maxent_ppl.support.errors import InputError

from .loss import BLOCK, Weights, residuals

_BLOCKS_PER_CALL = 32  # always the same, so that there is only one compilation


def spread_stimuli(
    count: int, inputs: int, rng: np.random.Generator
) -> Float[np.ndarray, "count inputs"]:
    """Points of a Sobol sequence, which cover the cube better than random ones."""
    if inputs > qmc.Sobol.MAXDIM:
        return rng.uniform(-1, 1, (count, inputs))
    return 2 * qmc.Sobol(inputs, rng=rng).random_base2((count - 1).bit_length())[:count] - 1


def checked_stimuli(count: int) -> int:
    """The size of a set of stimuli, which the loss takes in whole blocks."""
    if (count := checks.count(count, "stimuli", maximum=limits.MAX_DRAWS)) % BLOCK:
        raise InputError(f"stimuli must be a multiple of {BLOCK}. Try {count + -count % BLOCK}.")
    return count


def in_blocks(
    stimuli: Float[np.ndarray, "count inputs"],
) -> Float[np.ndarray, "blocks block inputs"]:
    return stimuli.astype(np.float32).reshape(-1, BLOCK, stimuli.shape[-1])


def target_power(target: Float[np.ndarray, "contexts inputs"]) -> float:
    """The mean square of the right answer, over contexts and stimuli."""
    return float(np.sum(target**2)) / (3 * len(target))


def fresh_error(
    activation: str,
    weights: Weights,
    target: Float[np.ndarray, "contexts inputs"],
    count: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The relative squared error on `count` new stimuli, and its standard error."""
    u = rng.uniform(-1, 1, (count, target.shape[1]))
    pieces = in_blocks(u).reshape(-1, _BLOCKS_PER_CALL, BLOCK, u.shape[1])
    misses = [residuals(activation, weights, piece, np.float32(target)) for piece in pieces]
    miss = np.asarray(misses, np.float64).reshape(count, -1)
    errors = np.mean(miss**2, axis=1) / target_power(target)
    return float(errors.mean()), float(errors.std() / count**0.5)
