"""Leading eigenvectors and linear solves, for matrices that are known only by their products."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from maxent_ppl.support.types import Floats

MAX_FEATURES = 768


class Eigenbasis(NamedTuple):
    """The leading eigenvectors of a positive semi-definite matrix over the probes.

    Attributes:
        directions: The eigenvectors, which are also called *features*.
        values: Their eigenvalues, largest first.
        rest: An estimate of the largest eigenvalue that is left out.
    """

    directions: Float[np.ndarray, "probes features"]
    values: Float[np.ndarray, " features"]
    rest: float


def leading_features(
    product: Callable[[Floats], Floats],
    size: int,
    floor: float,
    rng: np.random.Generator,
    start: Floats | None = None,
) -> Eigenbasis:
    """Find the eigenvectors whose eigenvalues exceed `floor`, by randomised subspace iteration.

    See Halko, Martinsson and Tropp (2011), "Finding structure with randomness: probabilistic
    algorithms for constructing approximate matrix decompositions", SIAM Review 53(2), 217-288.

    Args:
        product: Multiplies the matrix, of shape (size, size), by a block of columns.
        start: Approximate eigenvectors from an earlier call.
    """
    most = min(size, MAX_FEATURES)
    basis = np.empty((size, 0)) if start is None else start
    width = min(max(48, int(1.3 * basis.shape[1]) + 8), most)
    while True:
        fresh = rng.standard_normal((size, width - basis.shape[1]))
        basis = np.linalg.qr(product(np.linalg.qr(np.hstack([basis, fresh]))[0]))[0]
        values, rotation = np.linalg.eigh(basis.T @ product(basis))
        values, basis = values[::-1], basis @ rotation[:, ::-1]
        floor = max(floor, 1e-9 * values[0], 1e-30)  # smaller ones are float32 noise
        if values[-1] < floor / 2 or width == most:
            break
        width = min(2 * width, most)
    kept = max(int(np.sum(values > floor)), 1)
    rest = 0.0 if kept == size else max(values[min(kept, width - 1)], 1e-9 * values[0])
    return Eigenbasis(basis[:, :kept], values[:kept].clip(0), rest)


def conjugate_gradients(
    product: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    right: Floats,
    start: Floats | None = None,
    accuracy: float = 0.03,
    steps: int = 60,
) -> Floats:
    """Solve ``product(x) = right`` by preconditioned conjugate gradients.

    Stopping early is safe in Newton's method: the result is a shorter step that still goes
    downhill.
    """
    x = np.zeros_like(right) if start is None else start.copy()
    residual = right.copy() if start is None else right - product(x)
    direction = precondition(residual)
    size, goal = residual @ direction, accuracy**2 * (right @ precondition(right))
    for _ in range(steps):
        if size <= goal:
            break
        image = product(direction)
        if (curvature := direction @ image) <= 0:
            break
        x += size / curvature * direction
        residual -= size / curvature * image
        scaled = precondition(residual)
        direction, size = scaled + (residual @ scaled) / size * direction, residual @ scaled
    return x
