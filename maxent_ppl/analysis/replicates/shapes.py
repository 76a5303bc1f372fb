"""Bounded measures of the shape of a distribution, which its mean and variance do not fix."""

import numpy as np

from maxent_ppl.support.checks import Floats

_WAVENUMBER = 2.5


def shapes(values: Floats) -> tuple[Floats, Floats]:
    """Clustering and asymmetry. For a standard normal their means are -0.04 and 0.

    Two clusters about 1.25 either side of 0 raise the first, and unequal ones move the second.
    """
    return -np.cos(_WAVENUMBER * values), np.sin(_WAVENUMBER * values)
