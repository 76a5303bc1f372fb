"""A recurrent matrix as ``m nᵀ / N``, in a basis that depends on nothing but the matrix."""

import numpy as np

from maxent_ppl.support import seeds
from maxent_ppl.support.checks import Floats

_ROUNDING = 1e-6  # of a matrix's norm; a few times float32's
_SKETCHES = (16, 256)  # a rank beyond the last counts as full


def low_rank_factors(J: Floats) -> tuple[Floats, Floats] | None:
    """m and n, if the rank of J is at most N / 2 but for rounding. It costs O(N²).

    >>> low_rank_factors(np.ones((4, 4)))[0].shape, low_rank_factors(np.eye(4))
    ((4, 1), None)
    """
    neurons, rng = len(J), seeds.generator(0, "sketch")
    for width in _SKETCHES:
        basis = np.linalg.qr(J @ rng.standard_normal((neurons, min(width, neurons)))).Q
        basis = np.linalg.qr(J @ np.linalg.qr(J.T @ basis).Q).Q
        rows = basis.T @ J
        if np.linalg.norm(J - basis @ rows) <= _ROUNDING * np.linalg.norm(J):
            m, n = singular_factors(basis, neurons * rows.T)
            if not m.size:
                return np.zeros((neurons, 1)), np.zeros((neurons, 1))
            return (m, n) if m.shape[1] <= max(neurons // 2, 1) else None
    return None


def singular_factors(m: Floats, n: Floats) -> tuple[Floats, Floats]:
    """The same ``m nᵀ`` by its singular vectors, with mean(m²) = 1 and no redundant column."""
    (left, A), (right, B) = np.linalg.qr(m), np.linalg.qr(n)
    U, values, Vt = np.linalg.svd(A @ B.T)
    tails = np.sqrt(np.cumsum(values[::-1] ** 2))[::-1]
    kept, root = tails > _ROUNDING * tails[0], np.sqrt(len(m))
    return root * left @ U[:, kept], right @ Vt[kept].T * values[kept] / root


def full_factors(J: Floats) -> tuple[Floats, Floats]:
    """As `singular_factors`, with all N columns."""
    U, values, Vt = np.linalg.svd(J)
    return np.sqrt(len(J)) * U, np.sqrt(len(J)) * Vt.T * values


def signed(m: Floats, n: Floats, others: Floats) -> tuple[Floats, Floats]:
    """Turn each pair of columns so that its strongest tie to the `others` is positive.

    Only sums over neurons decide, so their order does not. The skewness of m counts as a tie too.
    """

    def unit(columns: Floats) -> Floats:
        sizes = np.linalg.norm(columns, axis=0)
        return columns / np.where(sizes > 0, sizes, 1)

    others = unit(np.column_stack([others, np.ones(len(m))]))
    ties = np.vstack([others.T @ unit(m), others.T @ unit(n), np.sum(unit(m) ** 3, axis=0)])
    strongest = np.abs(ties).round(6).argmax(0)  # rounded, so that equals go by position
    signs = np.where(ties[strongest, np.arange(m.shape[1])] < 0, -1, 1)
    return m * signs, n * signs
