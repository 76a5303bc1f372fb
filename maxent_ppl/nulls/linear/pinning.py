"""Pinning: drawing weights conditioned on meeting the constraints exactly at finite N.

An *offset* is the network's output without a stimulus. Offsets are linear in w, so a projection
removes them. The couplings are bilinear in w and I. Three Gauss-Newton steps make the shortest
joint change to the standardised w and I that meets them, and a last projection of I makes them
exact.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from maxent_ppl.support import limits
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import Floats

from .parameters import LinearParameters

_JOINT_STEPS = 3
_MIN_SWEEPS, _MAX_SWEEPS = 30, 300
_RELAXATION_TIMES = 5  # how long Gibbs sampling runs, in units of its slowest neuron's memory


def pinned_weights(
    maxent: LinearParameters,
    D: Float[np.ndarray, "neurons contexts"],
    rng: np.random.Generator,
    activity: Float[np.ndarray, "neurons contexts"] | None = None,
) -> tuple[Float[np.ndarray, " neurons"], Float[np.ndarray, "neurons inputs"]]:
    """Draw w and I for the gains D, with mean(w D_c I_a) exactly on target.

    Given the neurons' `activity` φ(H), (neurons, contexts), mean(w φ(H_c)) is exactly 0 too.
    """
    neurons, gap, drive = len(D), maxent.law.gap(D), maxent.law.drive(D)
    offsets = np.empty((neurons, 0)) if activity is None else activity / np.sqrt(gap)[:, None]
    if neurons < maxent.contexts + (activity is not None):
        raise _too_few(neurons, maxent.contexts)
    basis = np.linalg.qr(offsets)[0]

    def without_offsets(z: Floats) -> Floats:
        return z - basis @ (basis.T @ z)

    # In units of 1/√(2α) and 1/√(2β), w = z / √gap and I = w drive + noise, for standard normals.
    target = maxent.coupling * np.sqrt(4 * maxent.alpha * maxent.beta)
    z, noise = without_offsets(rng.standard_normal(neurons)), rng.standard_normal(drive.shape)
    for _ in range(_JOINT_STEPS):
        w = z / np.sqrt(gap)
        I, features = w[:, None] * drive + noise, w[:, None] * D
        slope = (I + w[:, None] * drive) / np.sqrt(gap)[:, None]  # d(w I) / dz
        move = _least_move(neurons * target - features.T @ I, D, w, slope, without_offsets)
        z, noise = z + move[0], noise + move[1]
    w = z / np.sqrt(gap)
    I = _condition(w[:, None] * drive + noise, w[:, None] * D, target)
    return w / np.sqrt(2 * maxent.alpha), I / np.sqrt(2 * maxent.beta)


def _least_move(
    miss: Floats, D: Floats, w: Floats, slope: Floats, project: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """Find the shortest change of (z, noise) that removes the couplings' `miss`, to first order.

    Conditioning a Gaussian on a linear constraint makes this change. Changing I alone would inflate
    its variance.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    def move(multipliers: Floats) -> tuple[Floats, Floats]:
        weighted_gains = D @ multipliers.reshape(miss.shape)
        return project((slope * weighted_gains).sum(1)), w[:, None] * weighted_gains

    def effect(multipliers: Floats) -> Floats:
        z, noise = move(multipliers)
        return (D.T @ (z[:, None] * slope + w[:, None] * noise)).ravel()

    inverse, shape = np.linalg.pinv((D.T * w**2) @ D, hermitian=True), (miss.size, miss.size)
    preconditioner = LinearOperator(shape, lambda x: (inverse @ x.reshape(miss.shape)).ravel())
    found, _ = cg(
        LinearOperator(shape, effect), miss.ravel(), rtol=1e-3, maxiter=50, M=preconditioner
    )
    return move(found)


def fully_pinned_weights(
    maxent: LinearParameters,
    D: Float[np.ndarray, "neurons contexts"],
    rng: np.random.Generator,
    activity: Float[np.ndarray, "neurons contexts"] | None = None,
) -> tuple[Float[np.ndarray, " neurons"], Float[np.ndarray, "neurons inputs"]]:
    """Like `pinned_weights` but with the variances exact too.

    D must be the gains that `maxent` holds fixed. Given all its constraints, the distribution is
    uniform on the weights that meet them. I given w, and w given I, are then each uniform on a
    sphere cut by planes, and Gibbs sampling alternates the two.
    """
    neurons = len(D)
    activity = np.empty((neurons, 0)) if activity is None else activity
    wanted = np.append(maxent.coupling, np.zeros(activity.shape[1]))[:, None]
    freedom = 1 - (len(wanted) + 1) / neurons
    if freedom <= 0:
        raise InputError(
            f"{neurons} neurons are too few to redraw: their output weights must meet "
            f"{len(wanted) + 1} constraints. Use more neurons, or fewer contexts or inputs."
        )
    size = 32 * neurons * len(wanted)
    limits.require_memory(size, f"Pinning {neurons:,} neurons", "Use fewer contexts or inputs.")
    gap, D = maxent.law.gap(D), np.asfortranarray(D)  # contiguous over neurons, for speed
    # Start with each w² at its expectation. Inputs of the right variance can then meet the
    # couplings.
    w = rng.choice([-1.0, 1.0], neurons) / np.sqrt(2 * maxent.alpha * gap)
    # In a sweep, a neuron forgets about the fraction gap × freedom of its weights.
    for _ in range(
        int(np.clip(_RELAXATION_TIMES / (gap.min() * freedom), _MIN_SWEEPS, _MAX_SWEEPS))
    ):
        I = _on_sphere(w[:, None] * D, maxent.coupling, maxent.input_variance, rng)
        features = np.vstack([(D.T[:, None] * I.T).reshape(-1, neurons), activity.T]).T
        w = _on_sphere(features, wanted, maxent.output_variance, rng)[:, 0]
    w = _condition(w[:, None], features, wanted)[:, 0]
    variances = np.append(np.mean(w**2), np.mean(I**2, axis=0))
    if not np.allclose(
        variances, [maxent.output_variance, *maxent.input_variance], rtol=1e-6, atol=0
    ):
        raise InputError(
            f"Found no {neurons} neurons that have these variances and couplings and give no "
            "output without a stimulus. Check the context weights, or use more neurons."
        )
    return w, I


def _on_sphere(
    features: Floats, wanted: Floats, variance: Floats | float, rng: np.random.Generator
) -> Floats:
    """Draw columns x uniformly, subject to featuresᵀ x / N = wanted and mean(x²) = variance.

    If that variance is too small, this returns the shortest x that meets the linear constraints.
    """
    # The normal equations are many times faster than `_condition`, and precise enough for a sweep.
    gram = features.T @ features
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    scale = np.outer(scale, scale)
    inverse = np.linalg.pinv(gram / scale, 1e-14, hermitian=True) / scale
    centre = len(features) * wanted.T @ inverse @ features.T
    direction = rng.standard_normal(centre.shape)
    direction -= direction @ features @ inverse @ features.T
    spare_variance = np.maximum(variance - np.mean(centre**2, axis=1), 0)
    return centre.T + direction.T * np.sqrt(spare_variance / np.mean(direction**2, axis=1))


def _condition(draws: Floats, features: Floats, wanted: Floats) -> Floats:
    """Condition columns of isotropic Gaussians on featuresᵀ draws / N = wanted: a projection."""
    rows = features.T / len(features)
    result = draws + np.linalg.lstsq(rows, wanted - rows @ draws)[0]
    scale = max(np.abs(wanted).max(), (np.abs(rows) @ np.abs(draws)).max())
    if np.abs(rows @ result - wanted).max() > 1e-9 * scale:
        raise _too_few(*features.shape)
    return result


def _too_few(neurons: int, contexts: int) -> InputError:
    return InputError(
        f"Cannot pin {neurons} neurons to {contexts} contexts: their gains do not tell the "
        "contexts apart. Draw many more neurons than contexts, or use pinned=False."
    )
