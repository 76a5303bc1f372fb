"""The score that a network loses when a tenth of its neurons are silenced.

A neuron is silenced by removing its outgoing weights. The model then runs as it always does, and
nothing new is compiled but a run on these trials.
"""

from collections.abc import Mapping
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from maxent_ppl.networks.connectivity import Role
from maxent_ppl.networks.reading.reader import Reading

MOST_ACTIVE = "score lost by silencing the most active tenth"
TYPICAL = "score lost by silencing a typical tenth"

FEWEST_NEURONS = _ONE_IN = 10
_FAR_BELOW_ZERO = -1e3  # what a softplus or an exponential turns into a weight of 0
_ROUNDING = 1e-5

Arrays = Mapping[str, np.ndarray]
Neurons = Bool[np.ndarray, " neurons"]


def tenths(variances: Float[np.ndarray, " neurons"]) -> dict[str, Neurons]:
    """The neurons to silence for each statistic. Going by rank makes their order immaterial."""
    ranked, count = np.argsort(-variances, kind="stable"), round(len(variances) / _ONE_IN)
    evenly = ((np.arange(count) + 0.5) * len(variances) / count).astype(int)
    chosen = {MOST_ACTIVE: ranked[:count], TYPICAL: ranked[evenly]}
    return {name: np.isin(np.arange(len(variances)), some) for name, some in chosen.items()}


class OutgoingWeights:
    """Where one layer's outgoing weights are stored.

    Args:
        senders: By array, the neuron that each entry leaves, or -1.
        fills: By array, the stored value that removes a connection, where that is not 0.
    """

    def __init__(
        self, senders: Mapping[str, Int[np.ndarray, "..."]], fills: Mapping[str, float]
    ) -> None:
        self._senders, self._fills = senders, fills

    @classmethod
    def of_roles(cls, arrays: Arrays, roles: Mapping[str, Role]) -> Self:
        """For the last hidden layer of one of the package's own kinds."""
        layer, senders = max(role.layer for role in roles.values()), {}
        for name, role in roles.items():
            # The left factor m is also the readout of a `RankOneRNN` that has no other.
            if role.layer == layer and role.kind in ("recurrent", "output", "left", "right"):
                axis = 1 if role.kind == "recurrent" else role.neuron_axis
                senders[name] = np.indices(arrays[name].shape)[axis]
        return cls(senders, {})

    @classmethod
    def of_reading(cls, arrays: Arrays, reading: Reading, neurons: int) -> Self | None:
        """For a model whose computation was read. None unless a trial silencing is confirmed."""
        axes, matrices = _sending_axes(reading), reading.by_neuron(arrays)
        if not axes or any(matrices[key].shape[axis] != neurons for key, axis in axes.items()):
            return None
        senders, signless = {}, []
        for name, entries in reading.entries.items():
            found, is_shared = np.full(arrays[name].shape, -1), False
            for key in entries.keys() & axes.keys():
                positions = entries[key].positions
                reached = positions >= 0
                leaving = np.indices(positions.shape)[axes[key]][reached]
                found.flat[positions[reached]] = leaving
                is_shared |= bool((found.flat[positions[reached]] != leaving).any())
            if (found >= 0).any() and not is_shared:
                senders[name] = found
                if not any(directions.any() for _, directions in entries.values()):
                    signless.append(name)
        silenced = np.arange(neurons) % 2 == 0
        wanted = matrices | {
            key: matrices[key] * np.expand_dims(~silenced, 1 - axis) for key, axis in axes.items()
        }
        for fills in ({}, dict.fromkeys(signless, _FAR_BELOW_ZERO)):
            outgoing = cls(senders, fills)
            left = reading.by_neuron(outgoing.removed(arrays, silenced))
            tolerances = {key: _ROUNDING * np.abs(matrices[key]).max() for key in left}
            if all(np.allclose(left[key], wanted[key], 0, tolerances[key]) for key in left):
                return outgoing
        return None

    def removed(self, arrays: Arrays, silenced: Neurons) -> dict[str, np.ndarray]:
        """The arrays, without the weights that leave these neurons."""
        leaves_one = np.append(silenced, False)  # for the entries that leave no neuron
        return dict(arrays) | {
            name: np.where(leaves_one[senders], self._fills.get(name, 0.0), arrays[name])
            for name, senders in self._senders.items()
        }


def _sending_axes(reading: Reading) -> dict[str, int]:
    """For each matrix that leaves the layer whose activity is measured, its axis of senders."""
    places = reading.places
    looping = [place.layer for place in places.values() if place.kind == "recurrent"]
    layer = max(looping or [place.layer for place in places.values()], default=0)
    axes = {}
    for key in reading.thin_keys:
        kind, own_layer, _ = places[key]
        if " from " in key:
            leaves = f" from layer {layer + 1}" in key
        elif kind == "hidden":
            leaves = own_layer == layer + 1
        else:
            leaves = own_layer == layer and kind in ("recurrent", "right", "output")
        if leaves:
            axes[key] = 0 if kind in ("right", "output") else 1
    return axes if any(places[key].kind in ("output", "hidden") for key in axes) else {}
