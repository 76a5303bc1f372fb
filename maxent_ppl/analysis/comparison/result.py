"""The result of `compare`."""

import json
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from maxent_ppl.files.storage.tables import table_from_tree, table_to_tree
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Grouping
from maxent_ppl.nulls.interface import AnyMaxEnt, maxent_from_datatree
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.results import Displayed, Settings, Summary, same_contents, tree_of
from maxent_ppl.tasks.task import Task

from ..contenders import keeps_up, mean_scores
from . import wording
from .structure import MEANINGS

LEVEL = 0.05
_CLOSE = 0.05  # in accuracy, or in relative squared error
_TABLES = ("table", "structure", "by_network", "performance", "psychometric")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displayed):
    """Networks beside the maximum-entropy distribution that matches them.

    Attributes:
        maxent: That distribution; for several networks, at their mean moments.
        network: The first of the networks, linearised if it was recurrent.
        table: One row per ``population`` and ``statistic``: ``observed`` with its 95% interval
            ``lower`` to ``upper``; ``predicted``; their ``difference``, which is the effect size;
            its ``standard_error`` under the null; their ratio ``z``; ``p_adjusted`` for all the
            statistics tested; the population's ``neurons``; and a ``note`` on any NaN. With
            ``match="nonlinear"``, ``allowance`` is the part of the difference that goes with the
            network's own responses and variances, and ``z`` leaves it out.
        structure: The same for statistics of tails, clusters and extra correlations.
        by_network: ``observed`` and ``predicted`` for each network, with its weight scale.
        p_value: The chance that maximum entropy gives a departure as large as the largest seen,
            over both tables. It cannot fall below 1 / (replicates + 1).
        performance: The task performance of the original, surrogates and Gaussian controls, where
            there is one network and a task.
        psychometric: For a recurrent network, the tables of `RankOneRNN.psychometric` for it, one
            surrogate and one control.
        task: The target against which performance was measured, if one was given.
        notes: Choices that were made for you.
        warnings: Reasons to doubt the comparison, such as a network that fails its task.
    """

    maxent: AnyMaxEnt
    network: Network
    table: pd.DataFrame
    structure: pd.DataFrame
    by_network: pd.DataFrame
    p_value: float
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    settings: Settings
    performance: pd.DataFrame | None = None
    psychometric: pd.DataFrame | None = None
    task: Task | None = None

    @property
    def grouping(self) -> Grouping:
        return Grouping(*(tuple(self.settings[name]) for name in ("by", "split", "inputs")))

    @property
    def slope(self) -> float:
        """Of observed against predicted Corr(w, I_a) by population, through the origin.

        NaN if no correlation is both observed and predicted.
        """
        rows = self.table[self.table["statistic"].str.startswith("corr_w_")]
        return slope(rows["predicted"].to_numpy(), rows["observed"].to_numpy())

    @property
    def deviations(self) -> pd.DataFrame:
        """The statistics whose adjusted p-value is at most 0.05, the largest departure first."""
        columns = ["observed", "predicted", "difference", "z", "p_adjusted"]
        names = self.table["statistic"] + " in " + self.table["population"]
        both = pd.concat([self.table.assign(statistic=names), self.structure])
        found = both[both["p_adjusted"] <= LEVEL].set_index("statistic")[columns]
        return found.sort_values("z", key=abs, ascending=False)

    @property
    def significant(self) -> bool:
        return self.p_value <= LEVEL

    @property
    def mean_performance(self) -> "pd.Series[float] | None":
        """Of the original, the surrogates and the controls. Its name is the measure."""
        return None if self.performance is None else mean_scores(self.performance)

    @property
    def surrogates_suffice(self) -> bool | None:
        """Whether they come within 0.05 of the original; None if there are none."""
        if (means := self.mean_performance) is None or "surrogate" not in means:
            return None
        return keeps_up(means, "surrogate", _CLOSE)

    @property
    def headline(self) -> str:
        found = "More structure than" if self.significant else "No structure found beyond what"
        own = self.settings["match"] == "realised"
        cause = "its couplings require" if own else "the task requires"
        return f"{found} {cause} ({wording.p_value_of(self)})."

    @property
    def sentences(self) -> list[str]:
        """The result in three plain sentences."""
        return wording.three_sentences(self)

    @property
    def findings(self) -> list[str]:
        """The slope, the largest deviations and the task performance, as sentences."""
        scaling = f"Observed Corr(w, I) is {self.slope:.2f} times the prediction."
        lines = [scaling if math.isfinite(self.slope) else "There is no Corr(w, I) to compare."]
        deviations = self.deviations
        for name, row in deviations.head(5).iterrows():
            label = f"{name} ({MEANINGS[name]})" if name in MEANINGS else name
            lines.append(
                f"{label}: {row['observed']:.3f}, predicted {row['predicted']:.3f} "
                f"({row['z']:+.1f} standard errors)."
            )
        if len(deviations) > 5:
            lines.append(f"{len(deviations) - 5} more statistics deviate.")
        if (means := self.mean_performance) is not None:
            scores = ", ".join(f"{name} {value:#.3g}" for name, value in means.items())
            lines.append(f"Mean {str(means.name).replace('_', ' ')} on the task: {scores}.")
        if self.surrogates_suffice is not None and self.significant and not self.warnings:
            lines.append(
                f"Surrogates come within {_CLOSE} of the original without the extra structure."
                if self.surrogates_suffice
                else "Surrogates fall short, so some of the extra structure serves the task."
            )
        return lines

    def to_datatree(self) -> xr.DataTree:
        children = {"maxent": self.maxent.to_datatree(), "network": self.network.to_datatree()}
        if self.task is not None:
            children["task"] = self.task.to_datatree()
        for name in _TABLES:
            if (table := getattr(self, name)) is not None:
                children[name] = table_to_tree(table)
        attrs = {name: json.dumps(getattr(self, name)) for name in ("notes", "warnings")}
        attrs["settings"] = self.settings.json
        return tree_of({"p_value": self.p_value, "slope": self.slope}, attrs, children)

    @classmethod
    def from_datatree(cls, tree: xr.DataTree) -> Self:
        return cls(
            maxent=maxent_from_datatree(tree.children["maxent"]),
            network=Network.from_datatree(tree.children["network"]),
            p_value=tree["p_value"].item(),
            notes=tuple(json.loads(tree.attrs["notes"])),
            warnings=tuple(json.loads(tree.attrs["warnings"])),
            settings=Settings.of(tree),
            task=Task.from_datatree(tree.children["task"]) if "task" in tree.children else None,
            **{n: table_from_tree(tree.children[n]) for n in _TABLES if n in tree.children},
        )

    __eq__ = same_contents

    def _summary(self) -> Summary:
        lines = [*(f"Warning: {line}" for line in self.warnings), *self.sentences, *self.notes]
        deviations = self.deviations.round(3) if len(self.deviations) else None
        return Summary(self.headline, lines, {}, deviations, "What deviates.")

    def __repr__(self) -> str:
        lines = [f"Warning: {warning}" for warning in self.warnings]
        lines += [self.headline, *(f"- {line}" for line in self.findings)]
        return "\n".join(lines + [f"Note: {note}" for note in self.notes])


def slope(predicted: Floats, observed: Floats) -> float:
    """Least squares through the origin, over the pairs that are known.

    >>> slope(np.array([1.0, 2.0, 3.0]), np.array([2.0, 4.0, np.nan]))
    2.0
    """
    known = np.isfinite(predicted) & np.isfinite(observed)
    x, y = predicted[known], observed[known]
    return float(x @ y / (x @ x or np.nan))
