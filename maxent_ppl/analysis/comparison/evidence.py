"""The numbers that `compare` measured, apart from the sentences that describe them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Grouping
from maxent_ppl.nulls.interface import AnyMaxEnt
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.results import Settings
from maxent_ppl.tasks.task import Task

from ..baselines import keeps_up, mean_scores

LEVEL = 0.05  # the significance level
# A score this close to the original's is as good, in accuracy or relative squared error.
CLOSE = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class ComparisonData:
    """The result of `compare`: networks beside the maximum-entropy distribution fitted to them.

    Attributes:
        maxent: That distribution. For several networks, it is fitted to their mean moments.
        network: The first of the networks, linearised if it was recurrent.
        table: One row for each ``population`` and ``statistic``. ``observed`` is the network's
            value, with a 95% interval from ``lower`` to ``upper``, and ``predicted`` is the
            distribution's. Their ``difference`` is the effect size, ``standard_error`` is its
            standard error under the null, and ``z`` is the ratio of the two. ``p_adjusted`` is the
            p-value, adjusted for all the statistics tested. ``neurons`` is the population's size,
            and ``note`` explains any NaN. With ``match="nonlinear"``, the replicates keep the
            network's function and variances, and so share a part of the difference. That part is
            the column ``allowance``, and it is subtracted in ``z``.
        structure: A similar table for statistics of tails, clusters and extra correlations. They
            are computed after standardising w given the gains, and I given both, which leaves
            independent normals under the null. With ``match="nonlinear"``, they are moments of w, I
            and H.
        by_network: ``observed`` and ``predicted`` for each network, with its weight scale.
        p_value: The probability, under maximum entropy, of a departure as large as the largest one
            in the two tables. It is at least 1 / (replicates + 1), and is NaN if no valid test
            could be made.
        no_p_value: The reason why `p_value` is NaN, or an empty string.
        performance: The task performance of the original, its surrogates and its Gaussian controls.
            None unless there is a single network and a task.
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
        """The regression slope, through the origin, of observed on predicted Corr(w, I_a).

        It is taken over populations and inputs, and is NaN if no correlation is both observed and
        predicted.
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
        """Whether `p_value` is at most 0.05."""
        return self.p_value <= LEVEL

    @property
    def mean_performance(self) -> "pd.Series[float] | None":
        """The mean scores of the original, the surrogates and the controls, named by measure."""
        return None if self.performance is None else mean_scores(self.performance)

    @property
    def surrogates_suffice(self) -> bool | None:
        """Whether the surrogates score within 0.05 of the original; None if there are none."""
        if (means := self.mean_performance) is None or "surrogate" not in means:
            return None
        return keeps_up(means, "surrogate", CLOSE)


def slope(predicted: Floats, observed: Floats) -> float:
    """Return the least-squares slope through the origin, ignoring pairs that contain NaN.

    >>> slope(np.array([1.0, 2.0, 3.0]), np.array([2.0, 4.0, np.nan]))
    2.0
    """
    known = np.isfinite(predicted) & np.isfinite(observed)
    x, y = predicted[known], observed[known]
    return float(x @ y / (x @ x or np.nan))
