"""Non-linear maximum entropy for two incoming weights, by quadrature and a stock optimiser."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

FUNCTIONS = {
    "tanh": np.tanh,
    "relu": lambda drive: drive.clip(0),
    "erf": lambda drive: np.sqrt(np.pi) / 2 * special.erf(drive),
    "softplus": lambda drive: np.logaddexp(drive, 0),
    "sigmoid": special.expit,
    "rectified-tanh": lambda drive: np.tanh(drive).clip(0),
}


def disc(variances, bound, rings=56, spokes=360):
    """Points within `bound` standard deviations, and the area that each stands for."""
    nodes, weights = np.polynomial.legendre.leggauss(rings)
    bound, scale = min(bound, 11), np.sqrt(np.broadcast_to(variances, 2))
    radii, angles = (nodes + 1) * bound / 2, (np.arange(spokes) + 0.5) * 2 * np.pi / spokes
    points = radii[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)]) * scale
    areas = weights * radii * bound * np.pi / spokes * scale.prod()
    return points.reshape(-1, 2), areas.repeat(spokes)


class GridSolution(NamedTuple):
    """`mass` is each point's probability, and `mean` that of w there."""

    entropy: float
    alpha: np.ndarray
    beta: np.ndarray
    x: np.ndarray
    mass: np.ndarray
    mean: np.ndarray


def solve_on_grid(responses, incoming_variance, outgoing_variance, tolerance, bound):
    x, areas = disc(incoming_variance, bound)
    activity, y = FUNCTIONS[responses.activation](x @ responses.probes.T), responses.targets
    allowed, outgoing = np.sqrt(tolerance * np.sum(y**2, axis=0)), y.shape[1]

    def state(vector):
        log_alpha, beta, lam = np.split(vector, [outgoing, outgoing + 2])
        alpha, lam = np.exp(log_alpha), lam.reshape(y.shape)
        mean = activity @ lam / (2 * alpha)
        exponent = mean**2 @ alpha - x**2 @ beta + np.log(areas)
        log_z, lengths = special.logsumexp(exponent), np.linalg.norm(lam, axis=0)
        mass = np.exp(exponent - log_z)
        dual = log_z + np.sum(np.log(np.pi / alpha) / 2 + alpha * outgoing_variance)
        dual += np.sum(beta * incoming_variance) - np.sum(lam * y) + allowed @ lengths
        gradient = [
            alpha * (outgoing_variance - mass @ mean**2) - 0.5,
            incoming_variance - mass @ x**2,
            (activity.T @ (mass[:, None] * mean) - y + allowed * lam / lengths).ravel(),
        ]
        return GridSolution(dual, alpha, beta, x, mass, mean), np.concatenate(gradient)

    def objective(vector):
        solution, gradient = state(vector)
        return solution.entropy, gradient

    start = [-np.log(2 * outgoing_variance), 0.5 / incoming_variance, 0.01 * y.ravel()]
    found = optimize.minimize(objective, np.concatenate(start), jac=True, method="BFGS")
    assert np.abs(found.jac).max() < 1e-4
    return state(found.x)[0]
