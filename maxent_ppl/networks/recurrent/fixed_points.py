"""Find the fixed points of a rank-one network that receives only a context cue.

They all have the form h = m κ + H, so they are the roots of one function of one variable,
the drift mean(n φ(m κ + H)) - κ.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from maxent_ppl.support.activations import activation_named
from maxent_ppl.support.checks import Floats

_GRID_POINTS = 256  # on each side of zero


def find_fixed_points(
    m: Float[np.ndarray, " neurons"],
    n: Float[np.ndarray, " neurons"],
    H: Float[np.ndarray, " neurons"],
    activation: str,
) -> tuple[Floats, Floats]:
    """Return every root κ in increasing order, and the drift's slope at each.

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
    # The grid is linear while every neuron's gain is near its value at κ = 0, then geometric.
    unit = min(1 / np.abs(m).max(), reach) if m.any() else reach
    grid = unit * np.sinh(
        np.arange(-_GRID_POINTS, _GRID_POINTS + 1) / _GRID_POINTS * np.arcsinh(2 * reach / unit)
    )
    roots = _roots(drift, np.union1d(grid, _roots(slope, grid, unit)), unit)
    return roots, np.array([slope(kappa) for kappa in roots])


def _roots(function: Callable[[float], float], grid: Floats, unit: float) -> Floats:
    from scipy.optimize import brentq

    signs = np.sign([function(x) for x in grid])
    crossings = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    found = [brentq(function, *grid[i : i + 2], xtol=1e-15 * unit, maxiter=500) for i in crossings]
    return np.union1d(grid[signs == 0], found)
