"""The result of `pool`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

import maxent_ppl
from maxent_ppl.files.storage.tables import StoredFields
from maxent_ppl.support.results import Assessed, Result, Settings

from ..sentences import departure_size, gathered_names, in_words, shift_size, three_values
from ..verdict import BEYOND, DEPARTURES, FORCED, GENERIC, SHORT, SIGNIFICANT, UNRESOLVED

if TYPE_CHECKING:
    import xarray as xr

_STORED = StoredFields(
    numbers=("p_value",),
    sentences=("problems", "notes"),
    tables=("statistics", "by_network", "networks"),
)
_FINDINGS = {
    FORCED: "Forced by the task, with the networks like their ensembles (shifts from no task)",
    SHORT: "Short of the ensembles, on the side of no task",
    BEYOND: "Beyond what the task accounts for",
}
MAIN_COLUMNS = ["verdict", "no_task", "mean", "observed", "z", "p_value", "above", "below"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Pooled(Result, Assessed):
    """What several networks show together, each against its own ensemble.

    Attributes:
        statistics: The columns of `Ensemble.statistics`, as means over the networks. ``sd`` is
            that of one ensemble's draws, so ``z`` and ``forced`` are effect sizes that do not grow
            with the number of networks. ``networks`` counts those that enter the row, ``above``
            and ``below`` those on each side of their ensemble's mean, and ``departing`` those that
            are ``short`` or ``beyond`` by themselves. If they ``disagree``, it is ``unresolved``.
        p_value: Of the hypothesis that every network is a draw of its ensemble, by one test across
            all the networks and statistics.
        by_network: Each network's own values and verdicts, by network and statistic.
        networks: A row for each network, as in the table of many networks.
        problems: Why the results should not be quoted, and what to do. Empty if `ok`.
        notes: What to know before quoting them.
        settings: How it was made.
    """

    _title = "Pooled ensembles"

    statistics: pd.DataFrame
    p_value: float
    by_network: pd.DataFrame
    networks: pd.DataFrame
    problems: tuple[str, ...]
    notes: tuple[str, ...]
    settings: Settings

    @property
    def sentences(self) -> list[str]:
        """The test across the networks, and then every statistic, grouped by its verdict."""
        warning = "" if self.ok else "This result is not ok, so all of it is provisional. "
        return [warning + self._conclusion(), "\n".join(self._verdicts())]

    def plot(self, *, axes: np.ndarray | None = None) -> np.ndarray:
        """Draw it with `plots.plot_pooled`, and return the axes."""
        return maxent_ppl.plots.plot_pooled(self, axes=axes)

    def _conclusion(self) -> str:
        table, count = self.statistics, len(self.networks)
        overall = f"p = {self.p_value:.2g}, in one test across all networks and statistics"
        if departures := table["verdict"].isin(DEPARTURES).sum():
            return (
                f"Together, the {count} networks depart from their ensembles in {departures} of "
                f"{len(table)} statistics ({overall}). Values are means over the networks."
            )
        if np.isnan(self.p_value):
            return (
                f"Too few chains have mixed to compare the {count} networks with their ensembles."
            )
        if self.p_value <= SIGNIFICANT:
            return (
                f"Together, the {count} networks differ from their ensembles ({overall}), but in "
                "no single statistic that has a verdict."
            )
        return (
            f"No structure was found that the {count} networks share and their ensembles lack "
            f"({overall})."
        )

    def _verdicts(self) -> Iterator[str]:
        table = self.statistics
        for verdict, words in _FINDINGS.items():
            rows = table[table["verdict"] == verdict]
            rows = rows.sort_values(
                "forced" if verdict == FORCED else "z", key=np.abs, ascending=False, kind="stable"
            )
            if found := [_finding(str(name), row) for name, row in rows.iterrows()]:
                yield f"{words}: {'; '.join(found)}."
        listed = {
            "Unresolved, because the networks disagree, so see each one's own verdict": table[
                "disagree"
            ],
            "Unresolved, because too few chains have mixed or the errors are too large": (
                table["verdict"] == UNRESOLVED
            )
            & ~table["disagree"],
            "Generic, so alike with no task, in the ensembles and in the networks": table["verdict"]
            == GENERIC,
        }
        for words, chosen in listed.items():
            if chosen.any():
                yield f"{words}: {gathered_names(table.index[chosen])}."

    def _main_table(self) -> tuple[pd.DataFrame, str]:
        return self.statistics[MAIN_COLUMNS], "Means over the networks."

    def to_datatree(self) -> "xr.DataTree":
        return _STORED.to_tree(self)

    @classmethod
    def from_datatree(cls, tree: "xr.DataTree") -> Self:
        return cls(**_STORED.from_tree(tree))


def _finding(name: str, row: pd.Series) -> str:
    if row["verdict"] == FORCED:
        return f"{in_words(name)} ({shift_size(row)})"
    side, count = ("higher", row["above"]) if row["z"] > 0 else ("lower", row["below"])
    agreement = f"{side} in {count} of {row['networks']}"
    return f"{in_words(name)} ({three_values(row)}, {departure_size(row)}, {agreement})"
