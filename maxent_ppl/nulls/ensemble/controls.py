"""The usual control for a trained network: its own weights, shuffled."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from maxent_ppl.support import seeds

from .convergence import EachStatistic
from .groups import Groups
from .p_values import Rows

NUM_SHUFFLES = 20


def shuffled(groups: Groups, count: int, seed: int) -> Float[np.ndarray, "shuffles weights"]:
    """The network's free weights, permuted at random within each group.

    A weight only moves to a place with the same rule of signs and the same bounds. So a shuffle
    keeps the architecture and each group's histogram, and nothing of which weight is where.
    """
    own = groups.free(groups.weights)
    rules = groups.free(groups.labels), groups.free(groups.signs), *groups.limits
    places = np.lexsort(rules)
    shuffles = np.empty((count, len(own)), own.dtype)
    for index, shuffle in enumerate(shuffles):
        lots = seeds.generator(seed, "shuffles", index).random(len(own))
        shuffle[places] = own[np.lexsort((lots, *rules))]
    return shuffles


def with_controls(
    table: pd.DataFrame, *, shuffles: Rows, initial: EachStatistic | None
) -> pd.DataFrame:
    """The table, with the median over the `shuffles` and the untrained network's value."""
    finite = pd.DataFrame(shuffles, columns=table.index).where(np.isfinite(shuffles))
    medians = [
        column.dropna().median() if column.count() else np.nan for _, column in finite.items()
    ]
    table = table.assign(shuffled=np.array(medians, float))
    return table if initial is None else table.assign(initial=initial)
