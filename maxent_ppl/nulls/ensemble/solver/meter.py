"""The built-in statistics of points on the spheres, always in one order."""

import time
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..measurer import Measurer
from ..samplers.base import Position
from ..statistics import RATE
from .prepared import PreparedNetwork


class StatisticsMeter:
    """Measures the built-in statistics at the chains' positions.

    Attributes:
        measurer: The same, as a function of the arrays by name.
        observed: The network's own statistics. Their order is that of every result.
        is_held: Which of them `match` holds at the network's values.
        seconds: The time that it takes to measure one network.
    """

    def __init__(self, prepared: PreparedNetwork) -> None:
        self._groups, self._spheres = prepared.groups, prepared.potential.spheres
        code = prepared.potential.objective.code
        self.measurer = Measurer(prepared.network, prepared.supply.trials, prepared.groups, code)
        self.observed = pd.Series(self.measurer(prepared.groups.weights), dtype=float)
        self.is_held = self.observed.index.isin(list(prepared.potential.match.functions))
        started = time.monotonic()  # the first call also compiled
        self.of_each([prepared.position])
        self.seconds = time.monotonic() - started

    def of_each(self, positions: Sequence[Position]) -> Float[np.ndarray, "points statistics"]:
        """A row for each position, with NaN for a statistic that has no value there."""
        values = np.full((len(positions), len(self.observed)), np.nan)
        for row, position in zip(values, positions, strict=True):
            found = self.measurer(self._groups.filled(self._spheres.free(position)))
            row[:] = [found.get(name, np.nan) for name in self.observed.index]
        return values

    def relative_rate(self, positions: Sequence[Position]) -> float:
        """Their median mean squared rate over the network's. It is NaN if it is unknown or held."""
        if not (is_rate := (self.observed.index == RATE) & ~self.is_held).any():
            return np.nan
        with np.errstate(all="ignore"):
            return float(np.median(self.of_each(positions)[:, is_rate]) / self.observed[RATE])
