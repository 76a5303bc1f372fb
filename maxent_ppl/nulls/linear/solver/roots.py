"""Searches in one variable."""

import math
from collections.abc import Callable

_TOLERANCE = 1e-14
_LONGEST_STEP = 4.0  # at first; it doubles whenever it limits a step
_MAX_STEPS = 200


def increasing_root(
    function: Callable[[float], tuple[float, float]], start: float, ceiling: float = math.inf
) -> float:
    """Find the root of an increasing `function`, which returns its value and its slope.

    This is Newton's method, with bisection as a safeguard. It returns the last point evaluated,
    which is `ceiling` if the function is still negative there. If rounding keeps the value from
    reaching 0, it stops when the bracket closes.
    """
    low, high = -math.inf, math.inf
    x, previous, max_step = min(start, ceiling), math.inf, _LONGEST_STEP
    for _ in range(_MAX_STEPS):
        value, slope = function(x)
        if abs(value) <= _TOLERANCE or (value < 0 and x == ceiling):
            break
        low, high = (x, high) if value < 0 else (low, x)
        step = -value / slope if slope > 0 else -math.copysign(math.inf, value)
        if abs(step) > max_step:
            step, max_step = math.copysign(max_step, step), 2 * max_step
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
    """Find the lowest point from `start` up at which `holds` is true, to within `factor`."""
    low = high = start
    while not holds(high):
        low, high = high, 2 * high
    while high > factor * low:
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
