"""The page for several networks' pooled ensembles."""

from maxent_ppl.nulls.ensemble.pooling.result import MAIN_COLUMNS, Pooled

from ..plots.pooled import plot_pooled, pooled_size
from .ensembles import verdict_counts
from .page import Page, Section, picture, table, verdicts_of

_FIGURE = (
    "On the left are means over the networks. Each row has its own scale, whose ends are written "
    "beside it, and bars cover two standard deviations of single networks on either side. On the "
    "right, each dot is one network. That scale is logarithmic outside the shaded band, and ends "
    "at 100."
)
_EFFECTS = (
    "The ensembles' value is mean, and the networks' is observed. z is their difference in "
    "standard deviations of one ensemble's draws, and its p-value is adjusted for the number of "
    "statistics. Above and below count the networks on each side of their own ensemble's mean."
)
_OTHER_COLUMNS = ["forced", "forced_p_value", "error", "sd", "networks", "departing", "disagree"]


def pooled_page(pooled: Pooled) -> Page:
    statistics, count = pooled.statistics, len(pooled.statistics)
    figure = picture(
        lambda axes: plot_pooled(pooled, axes=axes), _FIGURE, 2, size=pooled_size(pooled)
    )
    own = pooled.by_network["verdict"].unstack("network", fill_value="")
    own = own.reindex(statistics.index, columns=pooled.networks.index)
    networks = table(pooled.networks, "Each network and its ensemble.", len(pooled.networks))
    sections = [
        Section("The verdicts", [verdict_counts(statistics), figure]),
        Section("The effects", [table(statistics[MAIN_COLUMNS].round(4), _EFFECTS, count)]),
        Section("The networks", [networks]),
        Section("Each network's own verdicts", [table(own, most=count)], folded=True),
        Section(
            "The task's effects, and the errors",
            [table(statistics[_OTHER_COLUMNS].round(4), most=count)],
            folded=True,
        ),
    ]
    return Page(
        f"{len(pooled.networks)} networks and their ensembles", verdicts_of(pooled), sections
    )
