"""Where to divide continuous gains into off and on."""

from collections.abc import Sequence

import numpy as np

from ..activations import is_binary
from ..checks import Floats

_SMALLEST_SIDE = 0.2


def usable_split(gains: Floats, by: Sequence[int]) -> list[float]:
    """The paper's 1/2 if it leaves a fifth of the neurons on each side, else the medians."""
    columns = gains[:, by]
    on = (columns > 0.5).mean(0)
    if is_binary(columns) or np.minimum(on, 1 - on).min() >= _SMALLEST_SIDE:
        return [0.5] * len(by)
    return [_most_even_split(column) for column in columns.T]


def _most_even_split(gains: Floats) -> float:
    """The median, unless many neurons share it: then the nearest cut between distinct gains."""
    values, counts = np.unique(gains, return_counts=True)
    if len(values) == 1:
        return 0.5
    below = int(np.abs(np.cumsum(counts)[:-1] - len(gains) / 2).argmin())
    middle = (values[below] + values[below + 1]) / 2
    return float(middle if middle < values[below + 1] else values[below])
