"""Activations of many particles at many probes, in blocks that stay in the processor's cache."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from maxent_ppl.support.activations import ACTIVATIONS, relu
from maxent_ppl.support.threads import on_cores

Singles = NDArray[Any]  # float32
T = TypeVar("T")

_BLOCK = 2**17  # activations
_BLOCKS_A_THREAD = 8  # fewer do not repay its start
# Abramowitz and Stegun 7.1.26, good to 1.5e-7. SciPy's erf takes ten times as long.
_ERF_TERMS = (1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592)


def over_blocks(work: Callable[[slice], T], rows: int, width: int, passes: int = 1) -> list[T]:
    """`work` on each block of rows, in order. The blocks do not depend on the number of cores.

    Args:
        width: The numbers that `work` holds for each row, in each of its `passes`.
    """
    size = max(_BLOCK // width, 64)
    blocks = [slice(start, min(start + size, rows)) for start in range(0, rows, size)]
    return on_cores(work, blocks, passes * len(blocks) // _BLOCKS_A_THREAD)


def singles(values: NDArray[Any]) -> Singles:
    return np.ascontiguousarray(values, np.float32)


def activate(activation: str, drive: Singles) -> Singles:
    """φ(drive), which may overwrite `drive`."""
    match activation:
        case "tanh":
            return np.tanh(drive, out=drive)
        case "relu":
            return relu(drive, out=drive)
        case "rectified-tanh":
            return activate("relu", activate("tanh", drive))
        case "erf":
            t = 1 / (1 + 0.3275911 * np.abs(drive))
            series = np.zeros_like(t)
            for term in _ERF_TERMS:
                series += term
                series *= t
            series *= _bell(drive)
            return np.copysign(1 - series, drive) * (math.sqrt(math.pi) / 2)
    return ACTIVATIONS[activation].function(drive)


def slope(activation: str, drive: Singles, activity: Singles) -> Singles:
    """φ', after ``activity = activate(activation, drive)``. It may overwrite either."""
    match activation:
        case "tanh":
            return np.subtract(1, np.square(activity, out=activity), out=activity)
        case "relu":
            return np.greater(activity, 0, out=activity)
        case "rectified-tanh":
            return (activity > 0) - np.square(activity, out=activity)
        case "erf":
            return _bell(drive)
        case "sigmoid":
            return activity * (1 - activity)
    return ACTIVATIONS[activation].gain(drive)


def _bell(drive: Singles) -> Singles:
    return np.exp(-np.minimum(np.square(drive), 60))  # subnormal numbers are slow
