"""What `compare` measured, before it is put into words."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Grouping
from maxent_ppl.nulls.interface import AnyMaxEnt
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.results import Settings
from maxent_ppl.tasks.task import Task

from ..contenders import keeps_up, mean_scores

LEVEL = 0.05
CLOSE = 0.05  # in accuracy, or in relative squared error


@dataclass(frozen=True, eq=False, repr=False)
class Evidence:
    """Networks beside the maximum-entropy distribution that matches them.

    Attributes:
        maxent: That distribution; for several networks, at their mean moments.
        network: The first of the networks, linearised if it was recurrent.
        table: One row per ``population`` and ``statistic``: ``observed`` with its 95% interval
            ``lower`` to ``upper``; ``predicted``; their ``difference``, which is the effect size;
            its ``standard_error`` under the null; their ratio ``z``; ``p_adjusted`` for all the
            statistics tested; the population's ``neurons``; and a ``note`` on any NaN. With
            ``match="nonlinear"``, ``allowance`` is the part of the difference that the replicates
            share, since they keep the network's function and variances, and ``z`` leaves it out.
        structure: The same for statistics of tails, clusters and extra correlations. They are
            computed after standardising w given D, and I given both, which leaves independent
            normals under the null. With ``match="nonlinear"`` they are moments of w, I and H.
        by_network: ``observed`` and ``predicted`` for each network, with its weight scale.
        p_value: The chance that maximum entropy gives a departure as large as the largest seen,
            over both tables. It cannot fall below 1 / (replicates + 1). NaN if it is untrustworthy.
        no_p_value: Why `p_value` is NaN; empty if it is not.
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
    no_p_value: str = ""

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
        return keeps_up(means, "surrogate", CLOSE)


def slope(predicted: Floats, observed: Floats) -> float:
    """Least squares through the origin, over the pairs that are known.

    >>> slope(np.array([1.0, 2.0, 3.0]), np.array([2.0, 4.0, np.nan]))
    2.0
    """
    known = np.isfinite(predicted) & np.isfinite(observed)
    x, y = predicted[known], observed[known]
    return float(x @ y / (x @ x or np.nan))
