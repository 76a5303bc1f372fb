"""A reversible Markov chain over sets of neurons that have the same function and variances.

With the features Φ of n neurons, the function is T = Φᵀw. The outgoing weights that give it, and
whose squares sum to S, form a sphere of squared radius S - TᵀG⁻¹T, where G = ΦᵀΦ. Integrating over
that sphere leaves the incoming weights the density

    det(G)^(-1/2) (S - TᵀG⁻¹T)^((n - features - 2) / 2)        for each outgoing weight.

A move rotates two neurons' incoming weights into each other, which preserves their sum of squares,
as in Kac (1956), "Foundations of kinetic theory". It is accepted by the Metropolis rule. Every
array has independent chains on its first axis.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float

from maxent_ppl.nulls.nonlinear.solver.blocks import Singles, singles
from maxent_ppl.support.activations import ODD
from maxent_ppl.support.checks import Floats

from .features import ActivityFeatures

_RIDGE = 1e-6  # keeps G invertible if no neuron has some feature
# Each move draws its own scale, since tuning on the network would break exchangeability.
_ANGLE_RANGE = 0.5, 5.0
_WEIGHTS_PER_MOVE = 5  # on average, if a neuron has more weights than this
_SIGNS = np.diag([-1.0, -1.0, 1.0, 1.0])  # two neurons leave G, and two enter


@dataclass(frozen=True)
class KacWalk:
    """Independent chains, with their incoming weights `x` and the quantities that they preserve.

    Attributes:
        function: T, (chains, features, outgoing).
        squares: wᵀw, (chains, outgoing, outgoing). Only its diagonal is preserved.
        max_squared_norm: The largest |x|² of any neuron. That neuron never moves and no other may
            exceed it, so the test is valid for a distribution with any bound on |x|.
        tied: The number of leading weights, of x and of w, whose products with each other are
            preserved too.
    """

    features: ActivityFeatures
    x: Float[np.ndarray, "chains neurons incoming"]
    function: Float[np.ndarray, "chains features outgoing"]
    squares: Float[np.ndarray, "chains outgoing outgoing"]
    max_squared_norm: float
    tied: int

    @classmethod
    def starting(cls, features: ActivityFeatures, x: Singles, w: Floats, tied: int) -> Self:
        max_squared_norm = np.square(x).sum(-1).max()
        return cls(
            features,
            x,
            function=features(x).mT @ w,
            squares=w.mT @ w,
            max_squared_norm=max_squared_norm,
            tied=tied,
        )

    def repeated(self, times: int) -> Self:
        names = ("x", "function", "squares")
        return replace(self, **{name: getattr(self, name).repeat(times, 0) for name in names})

    def walked(self, sweeps: int, rng: np.random.Generator) -> Self:
        """Run some sweeps. Each pairs all the neurons at random, and proposes one move per pair."""
        x, values = self.x.copy(), self.features(self.x)
        count, neurons, size = values.shape
        chains, batch = np.arange(count)[:, None, None], int(np.clip(size // 8, 6, 24))
        for _ in range(sweeps):
            pairs = rng.random((count, neurons)).argsort()[:, neurons % 2 :].reshape(count, -1, 2)
            old = x[chains, pairs]
            new = self._rotated(old, rng)
            lengths = np.maximum(np.square(old).sum(-1), np.square(new).sum(-1)).max(-1)
            thresholds = -rng.standard_exponential(lengths.shape)
            thresholds[lengths >= self.max_squared_norm] = np.inf
            before, after = values[chains, pairs], self.features(new)
            inverse, accepted = np.linalg.inv(_gram(values)), np.empty(thresholds.shape, bool)
            for start in range(0, neurons // 2, batch):
                some = np.s_[:, start : start + batch]
                both = np.concatenate([before[some], after[some]], axis=2, dtype=float)
                accepted[some] = self._accept_moves(inverse, both, thresholds[some], neurons)
            chain, rows = np.nonzero(accepted)[0][:, None], pairs[accepted]
            x[chain, rows], values[chain, rows] = new[accepted], after[accepted]
        if self.features.problem.activation in ODD:  # a whole neuron's sign changes nothing
            x *= rng.choice(np.array([-1, 1], np.float32), (count, neurons, 1))
        return replace(self, x=x)

    def outgoing(self, rng: np.random.Generator) -> Floats:
        """Draw w exactly from its distribution given x, (chains, neurons, outgoing)."""
        values = self.features(self.x).astype(float)
        gram, noise = _gram(values), rng.standard_normal((*self.x.shape[:2], self.squares.shape[1]))
        noise -= values @ np.linalg.solve(gram, values.mT @ noise)
        slopes = np.linalg.solve(gram, self.function)
        radii = self._matrix_power(self.squares - self.function.mT @ slopes, 0.5)
        return values @ slopes + noise @ self._matrix_power(noise.mT @ noise, -0.5) @ radii

    def surprises(self, w: Floats) -> Floats:
        """Return the residuals of w after regressing it on the features, standardised."""
        values = self.features(self.x).astype(float)
        duals = values @ np.linalg.inv(_gram(values))
        free = 1 - np.sum(duals * values, axis=-1, keepdims=True)
        rest = (w - duals @ self.function) / np.sqrt(free.clip(1e-3))
        return rest / np.sqrt(np.mean(rest**2, axis=1, keepdims=True) + 1e-30)

    def _rotated(self, pairs: Singles, rng: np.random.Generator) -> Singles:
        """Rotate each pair. A weight that the probes drive less gets a wider angle."""
        *shape, _, weights = pairs.shape
        drive = np.sqrt(np.mean(self.features.problem.probes**2, axis=0))
        sizes = np.exp(rng.uniform(np.log(_ANGLE_RANGE[0]), np.log(_ANGLE_RANGE[1]), (*shape, 1)))
        sizes = sizes * np.mean(drive) / np.maximum(drive, 0.05 * np.mean(drive))
        angles = sizes * rng.standard_normal(sizes.shape)
        angles *= rng.random(sizes.shape) < _WEIGHTS_PER_MOVE / weights
        angles[..., : self.tied] = angles[..., :1] / np.sqrt(max(self.tied, 1))
        cos, sin = np.cos(singles(angles)), np.sin(singles(angles))
        first, second = pairs[..., 0, :], pairs[..., 1, :]
        return np.stack([cos * first + sin * second, cos * second - sin * first], axis=-2)

    def _accept_moves(
        self, inverse: Floats, values: Floats, thresholds: Floats, neurons: int
    ) -> np.ndarray:
        """Accept or reject a batch of moves in turn, and update `inverse`, G⁻¹, in place.

        By Woodbury's identity, a move changes all products under G⁻¹ by a matrix of rank 4. So the
        moves are steps of one Gaussian elimination, which skips those that are rejected.

        Args:
            values: The features of two neurons before and after, (chains, moves, 4, features).
            thresholds: The gain in log density above which each is accepted, (chains, moves).
        """
        count, moves, _, size = values.shape
        rows = np.concatenate([values.reshape(count, -1, size), self.function.mT], axis=1)
        duals, end, outgoing = rows @ inverse, 4 * moves, self.function.shape[2]
        # The columns are those of the moves, then of T, then of G⁻¹ itself.
        products = np.concatenate([duals @ rows.mT, duals], axis=2)
        radii = self.squares - products[:, end:, end:-size]
        area, accepted = self._log_area(radii, neurons - size), np.empty(thresholds.shape, bool)
        left, right = np.empty((2, count, end, products.shape[2]))
        for move, start in enumerate(range(0, end, 4)):
            own, function = slice(start, start + 4), slice(-size - outgoing, -size)
            row = products[:, own, start:] - left[:, :start, own].mT @ right[:, :start, start:]
            pivot = row[..., :4] + _SIGNS
            solved = np.linalg.inv(pivot) @ row
            new_radii = radii + row[..., function].mT @ solved[..., function]
            new_area = self._log_area(new_radii, neurons - size)
            gain = new_area - area - outgoing / 2 * np.linalg.slogdet(pivot).logabsdet
            accepted[:, move] = taken = gain > thresholds[:, move]
            left[:, own, start:], right[:, own, start:] = row, solved * taken[:, None, None]
            radii[taken], area[taken] = new_radii[taken], new_area[taken]
        inverse -= left[..., -size:].mT @ right[..., -size:]
        return accepted

    def _log_area(self, radii: Floats, free: int) -> Floats:
        """Return the log area of the outgoing weights' spheres; if tied, a Wishart density."""
        tied = self.tied if self.tied > 1 else 0
        logs = np.log(np.maximum(radii.diagonal(0, 1, 2)[:, tied:], 1e-300))
        area = (free - 2) / 2 * logs.sum(1)
        if tied:
            logs = np.log(np.maximum(np.linalg.eigvalsh(radii[:, :tied, :tied]), 1e-300))
            area += (free - tied - 1) / 2 * logs.sum(1)
        return area

    def _matrix_power(self, products: Floats, exponent: float) -> Floats:
        """Raise the outgoing weights' products to a power, after zeroing those not preserved."""
        blocks = np.arange(products.shape[1]).clip(self.tied - 1)
        values, vectors = np.linalg.eigh(products * (blocks[:, None] == blocks))
        return vectors * values.clip(_RIDGE)[:, None] ** exponent @ vectors.mT


def _gram(values: Floats) -> Floats:
    values = np.asarray(values, float)
    return values.mT @ values + _RIDGE * np.eye(values.shape[-1])
