"""Sums over the gains, for a target without symmetry.

- Binary gains are summed over all 2^K patterns. The fourth moments that the Hessian needs come from
  one pass of subset sums.
- Continuous gains use a tensor-product Gauss rule for K ≤ 8. For larger K they use 2^17 fixed Sobol
  points, in pairs that are reflections of each other.
- Fixed gains are averaged over the neurons, with the mean of -½ log gap in place of the log of a
  sum.

Q is largest at a vertex, so the vertices are checked even when no quadrature node lies on one.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Protocol

import numpy as np
from jaxtyping import Float

from maxent_ppl.support.types import Floats

from .axis import AxisRule, split_rule, whole_rule
from .vertices import product_sums, vertex_gaps

# For each number of contexts, the order and grading of the rule along each axis of the cube.
_ORDERS = {
    1: (96, 4), 2: (48, 4), 3: (18, 3), 4: (8, 2), 5: (9, 1), 6: (7, 1), 7: (5, 1), 8: (4, 1),
}  # fmt: skip
_SOBOL_BITS = 16
_BLOCK = 2**21  # numbers held at once while summing over nodes


class Measure(Protocol):
    """A base measure on the gains, as weighted points. If `fixed`, the weights are p(D) itself."""

    @property
    def fixed(self) -> bool: ...

    @property
    def weight(self) -> Floats | float: ...

    def gaps(
        self, G: Float[np.ndarray, "inputs contexts"]
    ) -> tuple[Float[np.ndarray, " points"], float]:
        """Return the gap at each point, and the smallest gap anywhere in the support."""

    def second_moment(
        self, weights: Float[np.ndarray, " points"]
    ) -> Float[np.ndarray, "contexts contexts"]:
        """Σ weights · D Dᵀ."""

    def curvature(
        self, weights: Float[np.ndarray, " points"], G: Float[np.ndarray, "inputs contexts"]
    ) -> Float[np.ndarray, "couplings couplings"]:
        """Σ weights · z zᵀ, where z is (G D) Dᵀ flattened."""


def density(measure: Measure, gaps: Floats) -> tuple[Floats, float]:
    """Return p(D) at each point of the measure, and the `Achieved.log_normaliser`."""
    if measure.fixed:
        return np.broadcast_to(measure.weight, gaps.shape), float(-np.log(gaps).mean() / 2)
    weights = measure.weight / np.sqrt(gaps)
    return weights / weights.sum(), float(np.log(weights.sum()))


class Vertices:
    """The counting measure on binary gains."""

    fixed = False
    weight = 1.0

    def gaps(self, G: Floats) -> tuple[Floats, float]:
        gaps = vertex_gaps(G)
        return gaps, gaps.min()

    def second_moment(self, weights: Floats) -> Floats:
        return product_sums(weights, 2)

    def curvature(self, weights: Floats, G: Floats) -> Floats:
        half = np.tensordot(G, product_sums(weights, 4), 1)  # (a, c, d, f)
        return (half @ G.T).swapaxes(2, 3).reshape(G.size, G.size)


@dataclass(frozen=True)
class Nodes:
    """Quadrature nodes in the cube, or the gains of fixed neurons."""

    points: Float[np.ndarray, "points contexts"]
    weight: Float[np.ndarray, " points"] | float
    fixed: bool

    def gaps(self, G: Floats) -> tuple[Floats, float]:
        drive = self.points @ G.T
        gaps = 1 - np.einsum("na,na->n", drive, drive)
        # Q is largest at a vertex, and no node lies on one.
        return gaps, gaps.min() if self.fixed else min(gaps.min(), vertex_gaps(G).min())

    def second_moment(self, weights: Floats) -> Floats:
        return (self.points.T * weights) @ self.points

    def curvature(self, weights: Floats, G: Floats) -> Floats:
        total, step = np.zeros((G.size, G.size)), max(_BLOCK // G.size, 256)
        for start in range(0, len(weights), step):
            D = self.points[start : start + step]
            drive = (D @ G.T) * np.sqrt(weights[start : start + step, None])
            z = (drive[:, :, None] * D[:, None, :]).reshape(len(D), -1)
            total += z.T @ z
        return total


def measure_of(gains: str | Floats, contexts: int, refined: bool = False) -> Measure:
    if isinstance(gains, str):
        return Vertices() if gains == "binary" else cube_nodes(contexts, refined)
    return Nodes(gains, 1 / len(gains), fixed=True)


@lru_cache(maxsize=4)
def cube_nodes(
    contexts: int, refined: bool = False, splits: tuple[tuple[int, float], ...] = ()
) -> Nodes:
    """Build a deterministic quadrature rule for the unit cube.

    Args:
        refined: Use more nodes.
        splits: Pairs (context, gain) at which the integrand jumps. A Gauss rule is cut there.
    """
    if contexts not in _ORDERS:
        from scipy.stats import qmc

        sobol = qmc.Sobol(contexts, rng=int(refined)).random_base2(_SOBOL_BITS + 2 * refined)
        # Reflected points cancel the error of the odd terms, which dominate the couplings.
        return Nodes(np.vstack([sobol, 1 - sobol]), 0.5 / len(sobol), fixed=False)
    order, grading = _ORDERS[contexts]
    order += refined * max(order // 4, 1)
    axes: list[AxisRule] = [whole_rule(order, grading)] * contexts
    for context, split in splits:
        axes[context] = split_rule(split, order, grading)
    grid = np.meshgrid(*(axis.vertex + axis.offset for axis in axes), indexing="ij", copy=False)
    weight = reduce(np.multiply.outer, (axis.weight for axis in axes)).ravel()
    return Nodes(np.stack(grid, -1).reshape(-1, contexts), weight, fixed=False)
