"""The fixed points of a rank-one network under a cue alone.

They all have the form h = m κ + H, so they are the roots of one function of one variable,
the drift mean(n φ(m κ + H)) - κ.
"""

from collections.abc import Callable

import numpy as np

from maxent_ppl.support.activations import activation_named
from maxent_ppl.support.checks import Floats

_NODES = 256  # on each side of zero


def find_fixed_points(m: Floats, n: Floats, H: Floats, activation: str) -> tuple[Floats, Floats]:
    """Every root κ in rising order, and the drift's slope at each.

    The drift is monotonic between its turning points, so those are found first: two roots that
    share a cell of the grid are then still told apart.
    """
    phi, overlap = activation_named(activation), n * m

    def drift(kappa: float) -> float:
        return float(np.mean(n * phi.function(m * kappa + H))) - kappa

    def slope(kappa: float) -> float:
        return float(np.mean(overlap * phi.gain(m * kappa + H))) - 1

    if activation == "relu":  # beyond the last kink the drift is a line, with one root at most
        kink = 1 + np.abs(H[m != 0] / m[m != 0]).max(initial=0)
        ends = [k - drift(k) / slope(k) for k in (-kink, kink) if slope(k)]
        reach = np.abs([kink, *ends]).max()
    else:
        reach = np.abs(n).mean() or 1.0  # |φ| ≤ 1
    # Even steps while every neuron is near its gain at κ = 0, then geometric ones.
    unit = min(1 / np.abs(m).max(), reach) if m.any() else reach
    grid = unit * np.sinh(np.arange(-_NODES, _NODES + 1) / _NODES * np.arcsinh(2 * reach / unit))
    roots = _roots(drift, np.union1d(grid, _roots(slope, grid, unit)), unit)
    return roots, np.array([slope(kappa) for kappa in roots])


def _roots(function: Callable[[float], float], grid: Floats, unit: float) -> Floats:
    from scipy.optimize import brentq

    signs = np.sign([function(x) for x in grid])
    crossings = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    found = [brentq(function, *grid[i : i + 2], xtol=1e-15 * unit, maxiter=500) for i in crossings]
    return np.union1d(grid[signs == 0], found)
