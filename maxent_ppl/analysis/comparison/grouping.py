"""Choose which populations and inputs to examine, if the user did not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Grouping, Indices
from maxent_ppl.support.activations import is_binary
from maxent_ppl.support.checks import Floats

_SMALLEST_SIDE = 0.2  # the smallest share of the neurons that a split may leave on one side


def usable_grouping(
    network: Network, by: Indices, split: ArrayLike | None, inputs: Indices
) -> tuple[Grouping, list[str]]:
    """Return the grouping, with a note on each choice that was made for the user."""
    shape, notes = (network.contexts, network.inputs), []
    grouping = Grouping.checked(shape, by, 0.5 if split is None else split, inputs)
    if split is None:
        grouping = replace(grouping, split=tuple(_usable_split(network.gains, grouping.by)))
        if set(grouping.split) != {0.5}:
            cuts = " and ".join(f"{cut:.4g}" for cut in grouping.split)
            notes.append(f"Most gains lie on one side of 1/2, so the split is the median: {cuts}.")
    if inputs is None and len(grouping.inputs) < network.inputs:
        use = np.abs(network.coupling[list(grouping.by)]).max(0)
        grouping = replace(grouping, inputs=tuple(sorted(np.argsort(-use)[:2].tolist())))
        names = " and ".join(grouping.weight_names[1:])
        notes.append(f"The table and the slope cover {names}, which these contexts use most.")
    return grouping, notes


def _usable_split(gains: Floats, by: Sequence[int]) -> list[float]:
    """Split at the paper's 1/2 if that leaves enough neurons on each side, else at the medians."""
    columns = gains[:, by]
    on = (columns > 0.5).mean(0)
    if is_binary(columns) or np.minimum(on, 1 - on).min() >= _SMALLEST_SIDE:
        return [0.5] * len(by)
    return [_most_even_split(column) for column in columns.T]


def _most_even_split(gains: Floats) -> float:
    """Return the cut between two distinct gains that comes closest to the median."""
    values, counts = np.unique(gains, return_counts=True)
    if len(values) == 1:
        return 0.5
    below = int(np.abs(np.cumsum(counts)[:-1] - len(gains) / 2).argmin())
    middle = (values[below] + values[below + 1]) / 2
    return float(middle if middle < values[below + 1] else values[below])
