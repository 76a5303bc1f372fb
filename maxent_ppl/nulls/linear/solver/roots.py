"""Searches in one variable."""

import math
from collections.abc import Callable

_TOLERANCE = 1e-14
_LONGEST_STEP = 4.0


def increasing_root(
    function: Callable[[float], tuple[float, float]], start: float, ceiling: float = math.inf
) -> float:
    """The root of an increasing `function`, which returns its value and slope.

    Newton's method within a bracket. Returns the last point evaluated: `ceiling` if the function
    is still negative there. Where rounding keeps the value from 0, it stops as the bracket closes.
    """
    low, high = -math.inf, math.inf
    x, previous, reach = min(start, ceiling), math.inf, _LONGEST_STEP
    for _ in range(200):
        value, slope = function(x)
        if abs(value) <= _TOLERANCE or (value < 0 and x == ceiling):
            break
        low, high = (x, high) if value < 0 else (low, x)
        step = -value / slope if slope > 0 else -math.copysign(math.inf, value)
        if abs(step) > reach:
            step, reach = math.copysign(reach, step), 2 * reach
        proposal = min(x + step, ceiling)
        stalled = abs(value) > previous / 2
        if stalled and abs(value) < 100 * _TOLERANCE:
            break
        if math.isfinite(high - low) and (stalled or not low < proposal < high):
            proposal = (low + high) / 2
        if proposal in (low, high):
            break
        x, previous = proposal, abs(value)
    return x


def threshold(holds: Callable[[float], bool], start: float, factor: float) -> float:
    """A point from `start` up at which `holds`, within `factor` of the lowest."""
    low = high = start
    while not holds(high):
        low, high = high, 2 * high
    while high > factor * low:
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
