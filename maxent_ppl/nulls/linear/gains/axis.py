"""Gauss rules for one continuous gain."""

from functools import cache
from typing import NamedTuple

import numpy as np

from maxent_ppl.support.types import Floats


class AxisRule(NamedTuple):
    """Nodes ``vertex + offset``, kept apart because offsets can be far below the rounding of 1."""

    vertex: Floats
    offset: Floats
    weight: Floats


@cache
def _legendre(order: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def side_rule(vertex: int, split: float, order: int, grading: int) -> AxisRule:
    """Gains between `split` and `vertex` (0 or 1), crowded toward it as t^grading.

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
    """`order` nodes on each side of `split`."""
    sides = (side_rule(vertex, split, order, grading) for vertex in (0, 1))
    return AxisRule(*map(np.concatenate, zip(*sides, strict=True)))


def whole_rule(order: int, grading: int) -> AxisRule:
    """All of [0, 1]: graded halves, or one plain Gauss rule if `grading` is 1."""
    if grading > 1:
        return split_rule(0.5, order, grading)
    t, weight = _legendre(order)
    return AxisRule(t.round(), t - t.round(), weight)
