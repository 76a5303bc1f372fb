"""Binary or continuous gains for a symmetric target, at any number of contexts."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, reduce
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from maxent_ppl.networks.populations import Grouping
from maxent_ppl.support.types import Floats

from .axis import side_rule
from .draws import PatternTable, draw_by_rejection
from .law import Achieved, DriveMoments
from .totals import Totals, axis_order, single_gain, uniform_totals

if TYPE_CHECKING:
    import jax

ArrayT = TypeVar("ArrayT", Floats, "jax.Array")

_TABULATED_CONTEXTS = 12  # up to here, looking a pattern up beats shuffling one
_NODES_AT_ONCE = 2**13  # of a quadrature, so that they stay in cache
_RESOLVED_GAP = 1e-6  # above this, plain subtraction gives the gap to nine digits


class Form(NamedTuple):
    """The quadratic form Q for a symmetric target.

    Q = p Σ(D - mean D)² + q K (mean D)², where p = s² / 4αβ and q = t² / 4αβ.

    Near the smallest variance, 1 - Q is lost in the rounding of Q. Every gap is therefore computed
    as an offset from `smallest_gap`, which is the gap of the patterns that have `peak` ones.
    `Totals` defines the arguments `ones`, `shift` and `softness`.
    """

    contexts: int
    p: float
    q: float
    peak: int
    smallest_gap: float

    def slope(self, twice_total: ArrayT) -> ArrayT:
        """dQ/dΣD at constant softness, midway between two totals that add up to `twice_total`."""
        return (self.p * (self.contexts - twice_total) + self.q * twice_total) / self.contexts

    def vertex_gap(self, ones: Floats) -> Floats:
        return self.smallest_gap + (self.peak - ones) * self.slope(self.peak + ones)

    def widening(self, ones: ArrayT, shift: ArrayT, softness: ArrayT) -> ArrayT:
        """How much the gap grows on leaving a vertex.

        It is plain arithmetic, so JAX can trace it.
        """
        return self.p * softness - shift * self.slope(2 * ones + shift)

    def gap(self, ones: Floats, shift: Floats, softness: Floats) -> Floats:
        return self.vertex_gap(ones) + self.widening(ones, shift, softness)


def totals_of(D: ArrayT) -> tuple[ArrayT, ArrayT, ArrayT]:
    """Compute the ones, shift and softness of `Totals`, from the vertex nearest to each row."""
    vertex = D.round()
    return vertex.sum(-1), (D - vertex).sum(-1), (D * (1 - D)).sum(-1)


def peak_count(contexts: int, p: float, q: float) -> int:
    """The number of ones at which Q is largest. Over the vertices, Q is a parabola in it."""
    return min(round(contexts * p / (2 * (p - q))), contexts) if p > q else contexts


def exact_form(contexts: int, alpha: float, beta: float, s: float, t: float) -> Form:
    """Build the `Form` of these multipliers, with the smallest gap in exact rational arithmetic."""
    p, q = (Fraction(x) ** 2 / (4 * Fraction(alpha) * Fraction(beta)) for x in (s, t))
    n = peak_count(contexts, float(p), float(q))
    gap = 1 - (p * n * (contexts - n) + q * n * n) / contexts
    return Form(contexts, float(p), float(q), n, float(gap))


@dataclass(frozen=True)
class SymmetricLaw:
    """A `GainLaw` for a symmetric target.

    Attributes:
        kind: ``"binary"`` or ``"continuous"``.
        differences: The eigenvalue of G on differences between contexts, which occurs K - 1 times.
        mean: The eigenvalue of G on the mean over contexts.
    """

    kind: str
    form: Form
    differences: float
    mean: float

    def drive(self, D: Floats) -> Floats:
        if (K := self.form.contexts) <= _TABULATED_CONTEXTS:  # faster than broadcasting short rows
            return D @ (self.differences * np.eye(K) + self._shared_drive(np.ones(K)))
        return self.differences * D + self._shared_drive(np.einsum("...c->...", D))[..., None]

    def _shared_drive(self, total: Floats) -> Floats:
        return (self.mean - self.differences) / self.form.contexts * total

    def gap(self, D: Floats) -> Floats:
        if self.form.smallest_gap < _RESOLVED_GAP:
            return self.form.gap(*totals_of(D))
        K, p, q = self.form[:3]
        total, squares = np.einsum("...c->...", D), np.einsum("...c,...c->...", D, D)
        return 1 - p * squares + (p - q) / K * total**2

    def achieved(self, refined: bool = False) -> Achieved:
        K = self.form.contexts
        totals = uniform_totals(self.kind, K, K, refined and self.kind == "continuous")
        gap = self.form.gap(*totals[:3])
        density = totals.weight / np.sqrt(gap)
        modes = totals.modes(K) * (density / density.sum())
        spread, level = modes @ (1 / gap)
        on_differences, on_mean = self.differences * spread / max(K - 1, 1), self.mean * level
        off_diagonal = (on_mean - on_differences) / K if K > 1 else 0.0
        return Achieved(
            math.log(density.sum()) + (K * math.log(2) if self.kind == "binary" else 0),
            np.full(K, (self.form.p * spread + self.form.q * level) / K),
            np.array([on_mean - (K - 1) * off_diagonal, off_diagonal]),
            float(modes.sum(1) @ (self.form.p, self.form.q)),
        )

    def drive_moments(self, grouping: Grouping) -> DriveMoments:
        K = self.form.contexts
        rest = uniform_totals(self.kind, K - len(grouping.by), K)
        sums = [self._population_sums(grouping, pattern, rest) for pattern in grouping.patterns]
        mass, outer = (np.array(part) for part in zip(*sums, strict=True))
        outer /= np.where(mass > 0, mass, np.nan)[:, None, None]
        # Rows of `outer`: 1, each conditioned input, then two of the exchangeable others.
        other = 1 + len(grouping.by)
        row = np.full(K, other)
        row[list(grouping.by)] = np.arange(1, other)
        reported = np.append(0, row[list(grouping.inputs)])
        result = outer[:, reported][:, :, reported]
        among_others = np.outer(reported == other, reported == other)
        np.fill_diagonal(among_others, False)
        result[:, among_others] = outer[:, other, other + 1, None]
        return DriveMoments(mass / mass.sum(), result, outer[:, row, row])

    def _population_sums(
        self, grouping: Grouping, pattern: tuple[int, ...], rest: Totals
    ) -> tuple[float, Floats]:
        """Return one population's unnormalised probability, and its sum of (1, g)(1, g)ᵀ / gap."""
        sides = [self._side(on, split) for on, split in zip(pattern, grouping.split, strict=True)]
        conditioned = np.meshgrid(*(side.ones + side.shift for side in sides), indexing="ij")
        values = np.stack(conditioned, -1).reshape(-1, len(sides))
        others = self.form.contexts - len(sides)
        rest_total = rest.ones + rest.shift
        rest_mean = rest_total / max(others, 1)
        rest_variance = (rest_total - rest.softness) / max(others, 1) - rest_mean**2
        # Given the totals, two other gains have a known mean, variance and covariance.
        scatter = np.array([[1, -1 / max(others - 1, 1)], [-1 / max(others - 1, 1), 1]])
        mass, outer = 0.0, np.zeros((len(sides) + 3,) * 2)
        own, step = reduce(Totals.plus, sides), max(_NODES_AT_ONCE // len(rest.weight), 1)
        for rows in (slice(start, start + step) for start in range(0, len(values), step)):
            both = Totals._make(part[rows] for part in own).plus(rest)
            gap = self.form.gap(*both[:3])
            density = both.weight / np.sqrt(gap)
            shared = self._shared_drive(np.add.outer(values[rows].sum(1), rest_total))
            features = np.ones((len(outer), *shared.shape))
            features[1:-2] = self.differences * values[rows].T[..., None] + shared
            features[-2:] = self.differences * rest_mean + shared
            flat, widened = features.reshape(len(outer), -1), density / gap
            mass += density.sum()
            outer += (flat * widened) @ flat.T
            spread = np.sum(widened.reshape(shared.shape) @ rest_variance)
            outer[-2:, -2:] += self.form.p * spread * scatter
        return mass, outer

    def _side(self, on: int, split: float) -> Totals:
        if self.kind == "binary":
            return Totals._make(np.array([[on], [0.0], [0.0], [0.5]]))
        return single_gain(side_rule(on, split, *axis_order(self.form.contexts)))

    def draw(self, rng: np.random.Generator, out: Floats) -> Floats:
        K, p, q = self.form[:3]
        if self.kind == "continuous":
            curvature = np.full(K, ((K - 1) * p + q) / K)
            return draw_by_rejection(rng, out, self.gap, self.form.smallest_gap, curvature)
        if K <= _TABULATED_CONTEXTS:
            return self._patterns.draw(rng, out)
        gaps, cumulative = self._counts
        ones = np.searchsorted(cumulative[:-1], rng.random(len(out)) * cumulative[-1], "right")
        np.less(np.arange(K), ones[:, None], out=out)
        rng.permuted(out, axis=1, out=out)
        return gaps[ones]

    @cached_property
    def _counts(self) -> tuple[Floats, Floats]:
        totals = uniform_totals("binary", self.form.contexts, self.form.contexts)
        gaps = self.form.gap(*totals[:3])
        return gaps, np.cumsum(totals.weight / np.sqrt(gaps))

    @cached_property
    def _patterns(self) -> PatternTable:
        ones = np.bitwise_count(np.arange(2**self.form.contexts))
        return PatternTable(self._counts[0][ones])
