"""Bounded measures of a distribution's shape, which its mean and variance do not determine."""

import numpy as np

from maxent_ppl.support.checks import Floats

_WAVENUMBER = 2.5


def shapes(values: Floats) -> tuple[Floats, Floats]:
    """Return measures of clustering and of asymmetry for each value.

    For a standard normal, their means are -0.04 and 0. Two clusters at about ±1.25 raise the first,
    and clusters of unequal size shift the second.
    """
    return -np.cos(_WAVENUMBER * values), np.sin(_WAVENUMBER * values)
