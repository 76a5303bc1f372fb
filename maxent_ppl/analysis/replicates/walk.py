"""A reversible walk over the neurons that share a function and variances.

With the features Φ of n neurons, the function is T = Φᵀw. The outgoing weights that give it, and
whose squares sum to S, form a sphere of squared radius S - TᵀG⁻¹T, where G = ΦᵀΦ. Integrating over
that sphere leaves the incoming weights the density

    det(G)^(-1/2) (S - TᵀG⁻¹T)^((n - features - 2) / 2)        for each outgoing weight.

A move rotates two neurons' incoming weights into each other, which keeps their squares (Kac's
walk), and is accepted by Metropolis' rule. Every array has independent chains on its first axis.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from maxent_ppl.nulls.nonlinear.solver.blocks import Singles, singles
from maxent_ppl.support.activations import ODD
from maxent_ppl.support.checks import Floats

from .features import Features

_RIDGE = 1e-6  # for a feature that none of the neurons has
_ANGLES = 0.5, 5.0  # each move draws its own; tuning them on the network would single it out
_TURNED = 5  # weights in one move, on average, if there are more
_SIGNS = np.diag([-1.0, -1.0, 1.0, 1.0])  # two neurons leave G, and two enter


@dataclass(frozen=True)
class Chains:
    """Incoming weights x (chains, neurons, incoming), and what each chain keeps.

    Attributes:
        function: T, (chains, features, outgoing).
        squares: wᵀw, (chains, outgoing, outgoing), of which the diagonal is kept.
        reach: The largest |x|² of all. The neuron that has it stays, and no other passes it,
            so that a distribution may have any bound.
        tied: So many leading weights, of x and of w, also keep their products with one another.
    """

    features: Features
    x: Singles
    function: Floats
    squares: Floats
    reach: float
    tied: int

    @classmethod
    def starting(cls, features: Features, x: Singles, w: Floats, tied: int) -> Self:
        reach = np.square(x).sum(-1).max()
        return cls(features, x, features(x).mT @ w, w.mT @ w, reach, tied)

    def repeated(self, times: int) -> Self:
        names = ("x", "function", "squares")
        return replace(self, **{name: getattr(self, name).repeat(times, 0) for name in names})

    def walked(self, sweeps: int, rng: np.random.Generator) -> Self:
        """Each sweep pairs all the neurons anew, and offers each pair one move."""
        x, values = self.x.copy(), self.features(self.x)
        count, neurons, size = values.shape
        chains, batch = np.arange(count)[:, None, None], int(np.clip(size // 8, 6, 24))
        for _ in range(sweeps):
            pairs = rng.random((count, neurons)).argsort()[:, neurons % 2 :].reshape(count, -1, 2)
            old = x[chains, pairs]
            new = self._turned(old, rng)
            lengths = np.maximum(np.square(old).sum(-1), np.square(new).sum(-1)).max(-1)
            needed = -rng.standard_exponential(lengths.shape)
            needed[lengths >= self.reach] = np.inf
            before, after = values[chains, pairs], self.features(new)
            inverse, accepted = np.linalg.inv(_gram(values)), np.empty(needed.shape, bool)
            for start in range(0, neurons // 2, batch):
                some = np.s_[:, start : start + batch]
                both = np.concatenate([before[some], after[some]], axis=2, dtype=float)
                accepted[some] = self._decided(inverse, both, needed[some], neurons)
            chain, rows = np.nonzero(accepted)[0][:, None], pairs[accepted]
            x[chain, rows], values[chain, rows] = new[accepted], after[accepted]
        if self.features.problem.activation in ODD:  # a whole neuron's sign changes nothing
            x *= rng.choice(np.array([-1, 1], np.float32), (count, neurons, 1))
        return replace(self, x=x)

    def outgoing(self, rng: np.random.Generator) -> Floats:
        """An exact draw of w given x, (chains, neurons, outgoing)."""
        values = self.features(self.x).astype(float)
        gram, noise = _gram(values), rng.standard_normal((*self.x.shape[:2], self.squares.shape[1]))
        noise -= values @ np.linalg.solve(gram, values.mT @ noise)
        slopes = np.linalg.solve(gram, self.function)
        radii = self._power(self.squares - self.function.mT @ slopes, 0.5)
        return values @ slopes + noise @ self._power(noise.mT @ noise, -0.5) @ radii

    def surprises(self, w: Floats) -> Floats:
        """The part of w that the features leave free, in its standard deviations."""
        values = self.features(self.x).astype(float)
        duals = values @ np.linalg.inv(_gram(values))
        free = 1 - np.sum(duals * values, axis=-1, keepdims=True)
        rest = (w - duals @ self.function) / np.sqrt(free.clip(1e-3))
        return rest / np.sqrt(np.mean(rest**2, axis=1, keepdims=True) + 1e-30)

    def _turned(self, pairs: Singles, rng: np.random.Generator) -> Singles:
        """Each weight has its own angle, which is wider if the probes say less about it."""
        *shape, _, weights = pairs.shape
        drive = np.sqrt(np.mean(self.features.problem.probes**2, axis=0))
        sizes = np.exp(rng.uniform(np.log(_ANGLES[0]), np.log(_ANGLES[1]), (*shape, 1)))
        sizes = sizes * np.mean(drive) / np.maximum(drive, 0.05 * np.mean(drive))
        angles = sizes * rng.standard_normal(sizes.shape)
        angles *= rng.random(sizes.shape) < _TURNED / weights
        angles[..., : self.tied] = angles[..., :1] / np.sqrt(max(self.tied, 1))
        cos, sin = np.cos(singles(angles)), np.sin(singles(angles))
        first, second = pairs[..., 0, :], pairs[..., 1, :]
        return np.stack([cos * first + sin * second, cos * second - sin * first], axis=-2)

    def _decided(self, inverse: Floats, values: Floats, needed: Floats, neurons: int) -> np.ndarray:
        """Which of a few moves are accepted, each after the last. It updates `inverse`, G⁻¹.

        By Woodbury's identity, a move changes all products under G⁻¹ by a matrix of rank 4. So the
        moves are steps of one Gaussian elimination, which skips those that are rejected.

        Args:
            values: The features of two neurons before and after, (chains, moves, 4, features).
            needed: The gain in log density at which each is accepted, (chains, moves).
        """
        count, moves, _, size = values.shape
        rows = np.concatenate([values.reshape(count, -1, size), self.function.mT], axis=1)
        duals, end, outgoing = rows @ inverse, 4 * moves, self.function.shape[2]
        # The columns are those of the moves, then of T, then of G⁻¹ itself.
        products = np.concatenate([duals @ rows.mT, duals], axis=2)
        radii = self.squares - products[:, end:, end:-size]
        area, accepted = self._log_area(radii, neurons - size), np.empty(needed.shape, bool)
        left, right = np.empty((2, count, end, products.shape[2]))
        for move, start in enumerate(range(0, end, 4)):
            own, function = slice(start, start + 4), slice(-size - outgoing, -size)
            row = products[:, own, start:] - left[:, :start, own].mT @ right[:, :start, start:]
            pivot = row[..., :4] + _SIGNS
            solved = np.linalg.inv(pivot) @ row
            new_radii = radii + row[..., function].mT @ solved[..., function]
            new_area = self._log_area(new_radii, neurons - size)
            gain = new_area - area - outgoing / 2 * np.linalg.slogdet(pivot).logabsdet
            accepted[:, move] = taken = gain > needed[:, move]
            left[:, own, start:], right[:, own, start:] = row, solved * taken[:, None, None]
            radii[taken], area[taken] = new_radii[taken], new_area[taken]
        inverse -= left[..., -size:].mT @ right[..., -size:]
        return accepted

    def _log_area(self, radii: Floats, free: int) -> Floats:
        """Of the outgoing weights' spheres; for the tied ones, a Wishart density."""
        tied = self.tied if self.tied > 1 else 0
        logs = np.log(np.maximum(radii.diagonal(0, 1, 2)[:, tied:], 1e-300))
        area = (free - 2) / 2 * logs.sum(1)
        if tied:
            logs = np.log(np.maximum(np.linalg.eigvalsh(radii[:, :tied, :tied]), 1e-300))
            area += (free - tied - 1) / 2 * logs.sum(1)
        return area

    def _power(self, products: Floats, exponent: float) -> Floats:
        """Of the matrix with only those products of outgoing weights that are kept."""
        blocks = np.arange(products.shape[1]).clip(self.tied - 1)
        values, vectors = np.linalg.eigh(products * (blocks[:, None] == blocks))
        return vectors * values.clip(_RIDGE)[:, None] ** exponent @ vectors.mT


def _gram(values: Floats) -> Floats:
    values = np.asarray(values, float)
    return values.mT @ values + _RIDGE * np.eye(values.shape[-1])
