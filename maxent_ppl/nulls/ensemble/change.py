"""Statistics of what training changed, for an ensemble that holds the initial weights.

A group's change is Δ = θ - c θ₀: its weights less their projection on the initial ones. Unlike
θ - θ₀, it holds no copy of θ₀ where weight decay has shrunk that, and it is all that varies.
"""

from collections.abc import Mapping
from types import ModuleType

import numpy as np

from maxent_ppl.networks.connectivity import Role
from maxent_ppl.networks.reading.reader import Reading
from maxent_ppl.support.types import AnyArray

from .channels import Channels
from .groups import Groups
from .statistics import FEWEST_WEIGHTS, Block, WeightStatistics, of_block

OF_THE_CHANGE = " of the change"  # ends the name of each of these statistics


class WeightAndChangeStatistics(WeightStatistics):
    """Adds each matrix's tails, rank and spread over the neurons, as they are in its change.

    A matrix that started at 0 has none, since its change is the matrix itself.
    """

    def __init__(
        self,
        groups: Groups,
        roles: Mapping[str, Role],
        reading: Reading | None = None,
        *,
        channels: Channels | None = None,
    ) -> None:
        super().__init__(groups, roles, reading, channels=channels)
        anchored = groups.anchored[groups.free(groups.labels)]
        with np.errstate(all="ignore"):
            unchanged = self._blocks(groups.filled(anchored * groups.centres), np)
        self._unchanged = {
            name: block.values
            for name, block in unchanged.items()
            if block.free.sum() >= FEWEST_WEIGHTS and block.values[block.free].any()
        }

    def _of_blocks(self, blocks: Mapping[str, Block], xp: ModuleType) -> dict[str, AnyArray]:
        found = super()._of_blocks(blocks, xp)
        for name, unchanged in self._unchanged.items():
            block = blocks[name]
            change = xp.where(block.free, block.values - unchanged.astype(block.values.dtype), 0)
            block = block._replace(values=change, standard=change, role=Role("other"))
            found |= {f"{name}: {label}{OF_THE_CHANGE}": x for label, x in of_block(block, xp)}
        return found
