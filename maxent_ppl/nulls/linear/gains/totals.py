"""Quadrature over exchangeable gains, at a cost that stays bounded as they grow in number.

With a symmetric target, Q depends on the gains only through ΣD and ΣD². A rule is therefore a list
of weighted values of those totals. docs/methods.md gives the accuracy. The rules are:

- Binary gains: K + 1 binomial terms.
- Continuous, K ≤ 23: a tensor Gauss rule with each unordered choice of nodes listed once. For K ≤ 4
  the nodes crowd toward 0 and 1, where the integrands are singular.
- Continuous, K ≥ 24: the density of the two totals on a 48 × 48 grid, by Fourier inversion of the
  K-th power of one gain's characteristic function.
"""

import bisect
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .axis import AxisRule, whole_rule

# Rows of (the fewest contexts, order, grading). With more gains, each needs fewer nodes.
_ORDERS = (
    (1, 96, 8), (2, 64, 8), (3, 22, 4), (4, 12, 2), (5, 16, 1), (6, 12, 1), (7, 10, 1),
    (8, 9, 1), (9, 8, 1), (10, 7, 1), (14, 6, 1), (24, 5, 1),
)  # fmt: skip
_BELL_SHAPED = 24  # from this many gains, the totals have a smooth density


class Totals(NamedTuple):
    """A quadrature rule for the two sums over the gains on which Q depends.

    Attributes:
        ones, shift: The two parts of ΣD = ones + shift, of which `ones` is a whole number.
        softness: ΣD(1 - D), which is 0 for binary gains. Near a vertex of the cube, it and `shift`
            are tiny, and keep their precision.
        weight: The quadrature weights.
    """

    ones: Float[np.ndarray, " nodes"]
    shift: Float[np.ndarray, " nodes"]
    softness: Float[np.ndarray, " nodes"]
    weight: Float[np.ndarray, " nodes"]

    def plus(self, other: "Totals") -> "Totals":
        """Combine the rules for two independent sets of gains.

        The nodes of `other` vary fastest.
        """
        sums = (np.add.outer(a, b).ravel() for a, b in zip(self[:3], other[:3], strict=True))
        return Totals._make([*sums, np.outer(self.weight, other.weight).ravel()])

    def modes(self, contexts: int) -> Float[np.ndarray, "2 nodes"]:
        """Compute the two terms of Q without their coefficients: Σ(D - mean D)² and K (mean D)²."""
        total = self.ones + self.shift
        return np.stack(
            [total * (contexts - total) / contexts - self.softness, total**2 / contexts]
        )


def single_gain(rule: AxisRule) -> Totals:
    distance = np.abs(rule.offset)
    return Totals(rule.vertex, rule.offset, distance * (1 - distance), rule.weight)


def axis_order(contexts: int, refined: bool = False) -> tuple[int, int]:
    """The order and grading of the rule for one gain among `contexts`."""
    _, order, grading = _ORDERS[bisect.bisect(_ORDERS, contexts, key=lambda row: row[0]) - 1]
    return order + refined * max(order // 4, 1), grading


@lru_cache(maxsize=16)
def uniform_totals(kind: str, gains: int, contexts: int, refined: bool = False) -> Totals:
    """Build the rule for this many uniform `gains`, accurate enough for a task of `contexts`."""
    if kind == "binary":
        return _binomial(gains)
    if gains >= _BELL_SHAPED:
        return _fourier_grid(gains, points=64 if refined else 48)
    return _multisets(gains, single_gain(whole_rule(*axis_order(contexts, refined))))


def _binomial(gains: int) -> Totals:
    ones = np.arange(gains + 1.0)
    log_weight = np.append(0.0, np.cumsum(np.log((gains - ones[:-1]) / ones[1:])))
    weight = np.exp(log_weight - log_weight.max())
    return Totals(ones, np.zeros(gains + 1), np.zeros(gains + 1), weight / weight.sum())


def _multisets(gains: int, one: Totals) -> Totals:
    """The tensor rule, with each unordered choice of nodes listed once."""
    values = np.stack(one[:3])
    sums, weight = np.zeros((3, 1)), np.ones(1)
    last, run = np.zeros(1, int), np.zeros(1, int)
    for size in range(1, gains + 1):
        choices = len(one.weight) - last
        parent = np.repeat(np.arange(len(last)), choices)
        advance = np.arange(len(parent)) - (np.cumsum(choices) - choices)[parent]
        last, run = last[parent] + advance, np.where(advance == 0, run[parent] + 1, 1)
        sums = sums[:, parent] + values[:, last]
        weight = weight[parent] * one.weight[last] * size / run  # the multinomial coefficient
    return Totals._make([*sums, weight])


def _fourier_grid(gains: int, points: int) -> Totals:
    """The density of the totals on a grid, from the power of their characteristic function."""
    one = single_gain(whole_rule(48, 1))
    centred = (one.ones + one.shift - 1 / 2, one.softness - 1 / 6)
    # ±9 standard deviations, but clear of the vertices, where the gap could vanish.
    reach = np.minimum(9 * np.sqrt(gains / np.array([12, 180])), gains * np.array([0.49, 0.15]))
    steps = np.fft.fftfreq(points, 1 / points)
    waves = [
        np.exp(1j * np.pi * np.outer(steps, value) / width)
        for value, width in zip(centred, reach, strict=True)
    ]
    characteristic = ((waves[0] * one.weight) @ waves[1].T) ** gains
    weight = np.fft.fft2(characteristic).real.ravel()
    total, softness = np.meshgrid(*np.outer(2 * reach / points, steps), indexing="ij")
    total, softness = total.ravel() + gains / 2, softness.ravel() + gains / 6
    return Totals(total.round(), total - total.round(), softness, weight / weight.sum())
