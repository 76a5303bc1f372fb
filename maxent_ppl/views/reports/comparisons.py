"""Pages for one comparison, or several side by side."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from maxent_ppl.analysis.comparison.result import Comparison
from maxent_ppl.analysis.comparison.wording import likeness
from maxent_ppl.support.errors import InputError

from .. import plots
from ..plots.comparison import identity_statistics
from ..plots.psychometric import draw_curves
from ..plots.style import axes_for
from ..plots.weights import planes, population_legend
from .networks import weights_picture
from .page import AxesGrid, Page, Picture, Section, Verdict, facts, picture, table, verdicts_of

_TESTED = ["observed", "predicted", "difference", "z", "p_adjusted"]
_SHOWN_COUPLINGS, _SHOWN_NEURONS = 10, 5000


def comparison_page(comparisons: Mapping[str, Comparison]) -> Page:
    """Each comparison is shown under its name, which may be empty if there is only one."""
    verdicts, alone = [], len(comparisons) == 1
    sections = [] if alone else _side_by_side(comparisons)
    for name, comparison in comparisons.items():
        title = f"{name}: " if name else ""
        verdicts += verdicts_of(comparison, comparison.headline, prefix=title)
        own = _sections(comparison, with_weights=alone)
        sections += own if alone else [replace(one, title=title + one.title) for one in own]
    if not alone:
        verdicts.append(Verdict("neutral", "What can be compared", likeness(comparisons)))
    sections.sort(key=lambda section: section.folded)
    return Page("Comparison with maximum entropy", verdicts, sections)


def _side_by_side(comparisons: Mapping[str, Comparison]) -> list[Section]:
    summary = []
    columns: dict[str, pd.Series] = {}
    for name, one in comparisons.items():
        summary.append(
            {
                "source": name,
                "networks": one.settings["networks"],
                "neurons": one.network.neurons,
                "weight scale": one.by_network["variance"].mean(),
                "match": one.settings["match"],
                "slope": one.slope,
                "p-value": one.p_value,
            }
        )
        rows = one.table.set_index(["statistic", "population"])
        columns |= {name: rows["observed"], f"MaxEnt ({name})": rows["predicted"]}
    values = pd.concat(columns, axis=1).round(3).reset_index()
    caption = "Each route ends at its own weight scale, so each has its own prediction."
    return [
        Section("Side by side", [_weights_side_by_side(comparisons), table(pd.DataFrame(summary))]),
        Section("Side by side, in numbers", [table(values, caption)], folded=True),
    ]


def _weights_side_by_side(comparisons: Mapping[str, Comparison]) -> Picture:
    first_name, first = next(iter(comparisons.items()))
    if len({len(planes(one.grouping)) for one in comparisons.values()}) > 1:
        raise InputError("These comparisons report different inputs. Write a report for each.")
    columns = [
        ("MaxEnt", first.maxent.sample_network(min(first.network.neurons, _SHOWN_NEURONS)), first)
    ]
    columns += [(name, one.network, one) for name, one in comparisons.items()]

    def draw(axes: AxesGrid) -> None:
        for row in axes:
            for ax in row[1:]:
                ax.sharex(row[0])
                ax.sharey(row[0])
        for column, (name, network, one) in zip(axes.T, columns, strict=True):
            plots.plot_weights(network, one.maxent, **vars(one.grouping), axes=column, legend=False)
            column[0].set_title(name, parse_math=False)
        population_legend(axes[0, -1], first.grouping)

    caption = (
        f"One network of each kind; the MaxEnt one has the moments of “{first_name}”. Ellipses are "
        "each one's maximum-entropy prediction at two standard deviations."
    )
    return picture(draw, caption, len(columns), rows=len(planes(first.grouping)))


def _sections(comparison: Comparison, with_weights: bool) -> list[Section]:
    grouping = comparison.grouping
    identity = picture(
        lambda axes: plots.plot_identity(comparison, axes=axes),
        f"Bars are 95% intervals, by {comparison.settings['interval']}.",
        len(identity_statistics(comparison)),
    )
    weights = (
        [weights_picture(comparison.network, comparison.maxent, grouping)] if with_weights else []
    )
    columns = ["population", "statistic", "observed", "lower", "upper", *_TESTED[1:], "note"]
    allowed = ""
    if "allowance" in comparison.table:
        columns.insert(columns.index("z"), "allowance")
        allowed = ", less the allowance for the network's own responses,"
    populations = table(
        comparison.table[columns].round(3).round({"z": 1}),
        f"z is the difference{allowed} in standard errors of the bootstrap; p_adjusted allows for "
        "every statistic tested.",
    )
    structure = table(
        comparison.structure[["statistic", *_TESTED, "meaning"]].round(3).round({"z": 1}),
        "Measured on the weights after removing what maximum entropy predicts. The prediction "
        "is the mean over networks drawn from the fit.",
    )
    settings = {**comparison.maxent.describe(), **comparison.settings}
    origin = facts(comparison.network.settings, "How the network was made or read.")
    return [
        Section("Populations", [*weights, identity]),
        *_performance_sections(comparison),
        Section("Findings", comparison.findings, folded=True),
        _forced_section(comparison),
        Section("Populations, in numbers", [populations], folded=True),
        Section("Tails, clusters and extra correlations", [structure], folded=True),
        Section("Settings", [facts(settings, "The fit and the test."), origin], folded=True),
    ]


def _forced_section(comparison: Comparison) -> Section:
    maxent = comparison.maxent
    shown = pd.DataFrame(maxent.coupling[:_SHOWN_COUPLINGS, :_SHOWN_COUPLINGS])
    shown = shown.rename(columns=lambda a: f"I{a + 1}").round(3)
    shown.index = pd.Index(shown.index + 1, name="context")
    cut = ", up to ten of each" if max(maxent.coupling.shape) > _SHOWN_COUPLINGS else ""
    return Section(
        "What is forced",
        [
            "The null model has these couplings and the network's variances, and is as random as "
            "its constraints allow. What it predicts is forced; any difference is extra structure.",
            maxent.evidence,
            table(shown, f"E[w D I]{cut}"),
        ],
        folded=True,
    )


def _performance_sections(comparison: Comparison) -> list[Section]:
    if comparison.performance is None:
        return []
    parts: list[str | Picture] = [
        "Surrogates have the network's variances, are held to the null model's constraints, and "
        "are otherwise random. If they perform as well as the original, its extra structure is not "
        "needed for the task. "
        "The control draws all weights from one Gaussian, which has no populations.",
        picture(
            lambda axes: plots.plot_performance(comparison, axes=axes),
            "Each dot is one network, on the same trials.",
            size=(6.5, 2.2),
        ),
    ]
    if (curves := comparison.psychometric) is not None:
        means = comparison.performance.drop(columns="draw").groupby("network", sort=False).mean()
        caption = (
            "Means. The couplings are measured with stimuli of the task's size: the part along the "
            "target, and the rest. Where surrogates leak more than the original, such stimuli "
            "saturate the neurons that carry their selection."
        )
        parts.append(_psychometric_picture(curves))
        numbers = Section(
            "Task performance, in numbers", [table(means.round(3), caption)], folded=True
        )
        return [Section("Task performance", parts), numbers]
    return [Section("Task performance", parts)]


def _psychometric_picture(curves: pd.DataFrame) -> Picture:
    networks, contexts = curves.groupby("network", sort=False), min(curves["context"].nunique(), 2)

    def draw(axes: AxesGrid) -> None:
        for column, (name, own) in zip(axes.T, networks, strict=True):
            for ax in draw_curves(own, axes_for(column, 1, contexts)[0]):
                ax.set(title=f"{ax.get_title()}, {name}", ylabel="Positive choices")

    caption = "Psychometric curves. The choice should follow the cued stimulus and no other."
    return picture(draw, caption, len(networks), rows=contexts)
