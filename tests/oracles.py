"""Brute-force answers that share no code with the package."""

import itertools
from decimal import Decimal, localcontext
from math import comb

import numpy as np


def patterns(contexts):
    return np.array(list(itertools.product([0.0, 1.0], repeat=contexts)))


def cube(contexts, order=None):
    """Gauss-Legendre nodes and weights on each half of every axis."""
    order = order or {1: 40, 2: 30, 3: 12, 5: 6}[contexts]
    t, weight = np.polynomial.legendre.leggauss(order)
    axis, weight = np.append((t + 1) / 4, (t + 3) / 4), np.tile(weight / 4, 2)
    index = np.array(list(itertools.product(range(2 * order), repeat=contexts)))
    return axis[index], weight[index].prod(1)


def gaussians(maxent, D):
    """Σ(D) by inverting the precision matrix, and the integral of the density over (w, I)."""
    precision = np.tile(np.diag(2 * np.append(maxent.alpha, maxent.beta)), (len(D), 1, 1))
    precision[:, 0, 1:] = precision[:, 1:, 0] = -D @ maxent.gamma.T
    assert np.linalg.eigvalsh(precision).min() > 0
    return np.linalg.inv(precision), np.linalg.det(precision / (2 * np.pi)) ** -0.5


def mixture(maxent, order=None):
    """The gain patterns, their probabilities and their covariances."""
    if maxent.gain_kind == "fixed":
        D = maxent.gains
        return D, np.full(len(D), 1 / len(D)), gaussians(maxent, D)[0]
    binary = maxent.gain_kind == "binary"
    D, weight = (patterns(maxent.contexts), 1.0) if binary else cube(maxent.contexts, order)
    covariance, mass = gaussians(maxent, D)
    return D, weight * mass / (weight * mass).sum(), covariance


def constraint_error(maxent, order=None):
    D, p, covariance = mixture(maxent, order)
    variances = np.einsum("n,nii->i", p, covariance)
    coupling = np.einsum("n,nc,na->ca", p, D, covariance[:, 0, 1:])
    return max(
        np.abs(variances / np.append(maxent.output_variance, maxent.input_variance) - 1).max(),
        np.abs(coupling - maxent.coupling).max() / np.abs(maxent.coupling).max(),
    )


def selection_error_in_decimals(maxent):
    """The constraints of binary input selection, summed over the count of ones at 50 digits."""
    with localcontext(prec=50):
        K, ways = maxent.contexts, Decimal(1)
        alpha, beta, s, t = map(Decimal, (maxent.alpha, maxent.beta[0], maxent.s, maxent.t))
        Z = inverse_gap = on = both = Decimal(0)
        for n in range(K + 1):
            gap = 1 - (s * s * n + (t * t - s * s) * n * n / K) / (4 * alpha * beta)
            weight = ways / gap.sqrt()
            Z += weight
            inverse_gap += weight / gap
            shared = (t - s) * n / K
            on += weight / gap * n / K * (s + shared)
            both += weight / gap * n / K * (s * (n - 1) / max(K - 1, 1) + shared) * (K > 1)
            ways *= Decimal(K - n) / (n + 1)
        errors = [
            inverse_gap / Z / (2 * alpha) / Decimal(maxent.output_variance) - 1,
            (1 + (inverse_gap / Z - 1) / K) / (2 * beta) / Decimal(maxent.input_variance[0]) - 1,
            on / Z / (4 * alpha * beta) - 1,
            both / Z / (4 * alpha * beta),
        ]
        return float(max(map(abs, errors)))


def count_distribution(maxent, exponent=-0.5):
    """P(ΣD = n) and Q at each n, for binary input selection."""
    K, n = maxent.contexts, np.arange(maxent.contexts + 1)
    Q = (maxent.s**2 * n + (maxent.t**2 - maxent.s**2) * n**2 / K) / (
        4 * maxent.alpha * maxent.beta[0]
    )
    p = np.array([float(comb(K, k)) for k in range(K + 1)]) * (1 - Q) ** exponent
    return p / p.sum(), Q


def z_scores(values, expected):
    """For independent draws along the first axis."""
    return (values.mean(0) - expected) / (values.std(0) / np.sqrt(len(values)))
