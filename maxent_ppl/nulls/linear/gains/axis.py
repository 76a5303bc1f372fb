"""Gauss-Legendre quadrature rules for one continuous gain."""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from maxent_ppl.support.types import Floats


class AxisRule(NamedTuple):
    """A quadrature rule with the nodes ``vertex + offset``, where each vertex is 0 or 1.

    The two parts are kept apart because an offset can be far smaller than the rounding error of 1.
    """

    vertex: Float[np.ndarray, " nodes"]
    offset: Float[np.ndarray, " nodes"]
    weight: Float[np.ndarray, " nodes"]


@cache
def _legendre(order: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def side_rule(vertex: int, split: float, order: int, grading: int) -> AxisRule:
    """A rule for gains between `split` and `vertex`, with nodes crowded toward it as t^grading.

    The gap can vanish only at a vertex, so that is where the integrands are singular.
    """
    t, weight = _legendre(order)
    reach = split - vertex
    return AxisRule(
        np.full(order, float(vertex)),
        reach * t**grading,
        abs(reach) * grading * t ** (grading - 1) * weight,
    )


def split_rule(split: float, order: int, grading: int) -> AxisRule:
    """A rule for [0, 1] with `order` nodes on each side of `split`."""
    sides = (side_rule(vertex, split, order, grading) for vertex in (0, 1))
    return AxisRule(*map(np.concatenate, zip(*sides, strict=True)))


def whole_rule(order: int, grading: int) -> AxisRule:
    """A rule for [0, 1]: two graded halves, or one plain Gauss rule if `grading` is 1."""
    if grading > 1:
        return split_rule(0.5, order, grading)
    t, weight = _legendre(order)
    return AxisRule(t.round(), t - t.round(), weight)
