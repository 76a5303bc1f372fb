"""Activations of many particles at many probes, in blocks that stay in the processor's cache."""

import math
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import numpy as np
from jaxtyping import Float32

from maxent_ppl.support.activations import ACTIVATIONS, relu
from maxent_ppl.support.threads import on_cores

Singles: TypeAlias = Float32[np.ndarray, "..."]
T = TypeVar("T")

_BLOCK = 2**17  # activations
_MIN_BLOCKS_PER_THREAD = 8  # fewer do not repay the cost of starting a thread
# Formula 7.1.26 of Abramowitz and Stegun (1964), "Handbook of Mathematical Functions". It is
# accurate to 1.5e-7, and ten times as fast as SciPy's erf.
_ERF_SCALE = 0.3275911
_ERF_TERMS = (1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592)


def over_blocks(work: Callable[[slice], T], rows: int, width: int, passes: int = 1) -> list[T]:
    """Apply `work` to blocks of rows in parallel, and return the results in order.

    The blocks do not depend on the number of cores, so neither does the result.

    Args:
        width: How many numbers `work` holds for each row at one time.
        passes: How many times it does so for each block.
    """
    size = max(_BLOCK // width, 64)
    blocks = [slice(start, min(start + size, rows)) for start in range(0, rows, size)]
    return on_cores(work, blocks, most=passes * len(blocks) // _MIN_BLOCKS_PER_THREAD)


def singles(values: np.ndarray) -> Singles:
    """Convert to a contiguous float32 array."""
    return np.ascontiguousarray(values, np.float32)


def activate(activation: str, drive: Singles) -> Singles:
    """Compute φ(drive). This may overwrite `drive`."""
    match activation:
        case "tanh":
            return np.tanh(drive, out=drive)
        case "relu":
            return relu(drive, out=drive)
        case "rectified-tanh":
            return activate("relu", activate("tanh", drive))
        case "erf":
            t = 1 / (1 + _ERF_SCALE * np.abs(drive))
            series = np.zeros_like(t)
            for term in _ERF_TERMS:
                series += term
                series *= t
            series *= _gaussian(drive)
            return np.copysign(1 - series, drive) * (math.sqrt(math.pi) / 2)
    return ACTIVATIONS[activation].function(drive)


def slope(activation: str, drive: Singles, activity: Singles) -> Singles:
    """Compute φ'(drive), after ``activity = activate(activation, drive)``.

    It may overwrite both.
    """
    match activation:
        case "tanh":
            return np.subtract(1, np.square(activity, out=activity), out=activity)
        case "relu":
            return np.greater(activity, 0, out=activity)
        case "rectified-tanh":
            return (activity > 0) - np.square(activity, out=activity)
        case "erf":
            return _gaussian(drive)
        case "sigmoid":
            return activity * (1 - activity)
    return ACTIVATIONS[activation].gain(drive)


def _gaussian(drive: Singles) -> Singles:
    return np.exp(-np.minimum(np.square(drive), 60))  # subnormal numbers are slow
