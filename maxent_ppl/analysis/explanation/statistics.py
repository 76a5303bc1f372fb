"""The statistics of single neurons that `explain` looks at, and their names."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..replicates.shapes import shapes

_MAX_PAIRED = 20  # weights
_CLIP = 4.0  # standard deviations


def neuron_statistics(
    weights: Float[np.ndarray, "neurons weights"],
    residuals: Float[np.ndarray, "neurons outgoing"],
    names: Sequence[str],
) -> Float[np.ndarray, "neurons statistics"]:
    """Functions of one neuron. They are bounded, so that no single neuron decides the test.

    Args:
        residuals: The outgoing weights less their mean given the incoming ones, standardised.
    """
    weights, residuals = weights.clip(-_CLIP, _CLIP), residuals.clip(-_CLIP, _CLIP)
    sizes, (left, right) = np.abs(weights), np.transpose(_pairs_among(names))
    centred = sizes - np.float32(np.sqrt(2 / np.pi))
    products = [part[:, left] * part[:, right] for part in (weights, centred)]
    singly = [weights, sizes, *shapes(weights), np.abs(residuals), *shapes(residuals)]
    return np.hstack([*singly, *products])


def labels(names: Sequence[str], outgoing: int) -> pd.DataFrame:
    """A row for each of `neuron_statistics`, with the ``first`` and ``second`` weight in it."""
    singly = [(name, "") for name in names]
    paired = [(names[a], names[b]) for a, b in _pairs_among(names)]
    rows = [
        (pattern.format(*weights), *weights)
        for pattern, chosen in (
            ("the mean of {}", singly),
            ("the mean size of {}", singly),
            ("the clustering of {}", singly),
            ("the asymmetry of {}", singly),
            ("the mean size of {}, given the incoming weights", singly[-outgoing:]),
            ("the clustering of {}, given the incoming weights", singly[-outgoing:]),
            ("the asymmetry of {}, given the incoming weights", singly[-outgoing:]),
            ("the correlation of {} and {}", paired),
            ("how the sizes of {} and {} go together", paired),
        )
        for weights in chosen
    ]
    return pd.DataFrame(rows, columns=["statistic", "first", "second"]).set_index("statistic")


def _pairs_among(names: Sequence[str]) -> list[tuple[int, int]]:
    """All pairs of weights. If there are many, those of the weakest directions are left out."""
    numbers = [int(name[1:]) if name[0] in "mn" and name[1:].isdigit() else 0 for name in names]
    return list(itertools.combinations(sorted(np.argsort(numbers, stable=True)[:_MAX_PAIRED]), 2))
