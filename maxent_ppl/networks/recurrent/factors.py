"""Factor a recurrent matrix as ``m nᵀ / N``, in a basis that depends only on the matrix."""

import numpy as np
from jaxtyping import Float

from maxent_ppl.support import seeds
from maxent_ppl.support.checks import Floats

_ROUNDING = 1e-6  # relative to a matrix's norm; a few times float32's rounding error
_SKETCH_WIDTHS = (16, 256)  # a rank beyond the last counts as full


def low_rank_factors(J: Float[np.ndarray, "neurons neurons"]) -> tuple[Floats, Floats] | None:
    """Return m and n if J has rank at most N / 2, up to rounding, and otherwise None.

    It costs O(N²), by the randomized range finder of Halko, Martinsson and Tropp (2011), "Finding
    structure with randomness", SIAM Review 53.

    >>> low_rank_factors(np.ones((4, 4)))[0].shape, low_rank_factors(np.eye(4))
    ((4, 1), None)
    """
    neurons, rng = len(J), seeds.generator(0, "sketch")
    for width in _SKETCH_WIDTHS:
        basis = np.linalg.qr(J @ rng.standard_normal((neurons, min(width, neurons)))).Q
        basis = np.linalg.qr(J @ np.linalg.qr(J.T @ basis).Q).Q
        rows = basis.T @ J
        if np.linalg.norm(J - basis @ rows) <= _ROUNDING * np.linalg.norm(J):
            m, n = singular_factors(basis, neurons * rows.T)
            if not m.size:
                return np.zeros((neurons, 1)), np.zeros((neurons, 1))
            return (m, n) if m.shape[1] <= max(neurons // 2, 1) else None
    return None


def singular_factors(
    m: Float[np.ndarray, "neurons rank"], n: Float[np.ndarray, "neurons rank"]
) -> tuple[Floats, Floats]:
    """Rewrite ``m nᵀ`` in its singular vectors, with mean(m²) = 1 and no redundant column."""
    (left, A), (right, B) = np.linalg.qr(m), np.linalg.qr(n)
    U, values, Vt = np.linalg.svd(A @ B.T)
    tails = np.sqrt(np.cumsum(values[::-1] ** 2))[::-1]
    kept, root = tails > _ROUNDING * tails[0], np.sqrt(len(m))
    return root * left @ U[:, kept], right @ Vt[kept].T * values[kept] / root


def full_factors(J: Float[np.ndarray, "neurons neurons"]) -> tuple[Floats, Floats]:
    """Like `singular_factors`, but for a full matrix, keeping all N columns."""
    U, values, Vt = np.linalg.svd(J)
    return np.sqrt(len(J)) * U, np.sqrt(len(J)) * Vt.T * values


def with_fixed_signs(
    m: Float[np.ndarray, "neurons rank"], n: Float[np.ndarray, "neurons rank"], others: Floats
) -> tuple[Floats, Floats]:
    """Flip each pair of columns so that its largest overlap with `others` is positive.

    The skewness of m counts as one more overlap. Only sums over neurons are used, so the order of
    the neurons does not matter.
    """

    def unit(columns: Floats) -> Floats:
        sizes = np.linalg.norm(columns, axis=0)
        return columns / np.where(sizes > 0, sizes, 1)

    others = unit(np.column_stack([others, np.ones(len(m))]))
    overlaps = np.vstack([others.T @ unit(m), others.T @ unit(n), np.sum(unit(m) ** 3, axis=0)])
    strongest = np.abs(overlaps).round(6).argmax(0)  # after rounding, the first of equals wins
    signs = np.where(overlaps[strongest, np.arange(m.shape[1])] < 0, -1, 1)
    return m * signs, n * signs
