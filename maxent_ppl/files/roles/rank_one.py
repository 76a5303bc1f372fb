"""Factor a recurrent matrix of rank one."""

import numpy as np
from jaxtyping import Float

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError, warn

# Shares of the matrix's norm that lie outside its leading rank-one part.
_ROUNDING = 1e-5  # well above float32's
_COARSE_ROUNDING = 1e-2  # bfloat16, or a table with three digits
_SHOWN = 5  # singular values in a message
_POWER_ITERATIONS = 4  # on any matrix that is accepted, each one gains four digits
_MAX_DENSE_SVD = 500  # neurons


class NotRankOneError(InputError):
    """The matrix is of a higher rank, and can make only an `RNN`."""


def factorize(
    matrix: Float[np.ndarray, "neurons neurons"], name: str
) -> tuple[Float[np.ndarray, " neurons"], Float[np.ndarray, " neurons"]]:
    """Return vectors m and n such that ``matrix = outer(m, n)``, by power iteration.

    >>> np.outer(*factorize(np.array([[1.0, 2.0], [2.0, 4.0]]), "J")).round(9)
    array([[1., 2.],
           [2., 4.]])
    """
    scale = np.abs(matrix).max()
    if scale == 0:
        raise InputError(f"{name} is all zeros. Omit it to read a feed-forward network.")
    J = matrix / scale
    n = J[np.einsum("ij,ij->i", J, J).argmax()]
    for _ in range(_POWER_ITERATIONS):
        m = J @ n
        m /= np.linalg.norm(m)
        n = m @ J
    outside = np.sqrt(max(1 - n @ n / np.vdot(J, J), 0))
    if outside > _COARSE_ROUNDING:
        spectrum = ", ".join(f"{value:.3g}" for value in scale * _leading_singular_values(J))
        raise NotRankOneError(
            f"{name} is not of rank one: its largest singular values are {spectrum}. So it has no "
            "m to be read out along. Give --output-weights, and use explain."
        )
    if outside > _ROUNDING:
        warn(f"{name} is of rank one only to {outside:.2g} of its norm; the rest was left out.")
    return m, scale * n


def _leading_singular_values(J: Floats) -> Floats:
    if len(J) <= _MAX_DENSE_SVD:
        return np.linalg.svdvals(J)[:_SHOWN]
    from scipy.sparse.linalg import svds

    values = svds(J, _SHOWN, tol=1e-2, return_singular_vectors=False, rng=np.random.default_rng(0))
    return np.sort(values)[::-1]
