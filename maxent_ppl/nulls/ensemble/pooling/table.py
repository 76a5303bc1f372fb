"""The table that `sample_ensemble` gives for many networks."""

from collections.abc import Hashable, Mapping
from typing import ClassVar, Self

import pandas as pd

from maxent_ppl.jobs.job import Outcome
from maxent_ppl.nulls.many import table_of
from maxent_ppl.support.errors import InputError

from ..distribution import Ensemble


class EnsembleTable(pd.DataFrame):
    """A data frame with a row for each network, which also holds the networks' `ensembles`.

    They stay with it when its rows are selected or sorted, and when it is pickled.
    """

    _metadata: ClassVar[list[str]] = ["_ensembles"]
    _ensembles: Mapping[Hashable, Ensemble] | None = None

    @classmethod
    def of(cls, outcomes: Mapping[Hashable, Outcome]) -> Self:
        table = cls(table_of(outcomes))
        table._ensembles = {name: outcome.result for name, outcome in outcomes.items()}
        return table

    @property
    def _constructor(self) -> type[Self]:
        return type(self)

    @property
    def ensembles(self) -> dict[Hashable, Ensemble]:
        """Each row's ensemble, by the network's name. A network that was refused has none."""
        known = self._ensembles
        # Without these checks, rows that were numbered anew would be given others' ensembles.
        if known is None or self.index.name != "network" or not set(self.index) <= known.keys():
            raise InputError(
                "This table was renamed, renumbered or joined to another, and has lost its "
                "ensembles. Take them from the table that sample_ensemble gave."
            )
        return {name: known[name] for name in self.index if known[name] is not None}
