"""The page for an ensemble."""

from collections.abc import Callable
from textwrap import fill

import numpy as np
import pandas as pd

from maxent_ppl.inference.fits import variable_name
from maxent_ppl.inference.mixing import MIN_DRAWS
from maxent_ppl.nulls.ensemble.convergence import MAX_R_HAT, MIN_EFFECTIVE_DRAWS, MIXED_SHARE
from maxent_ppl.nulls.ensemble.distribution import Ensemble
from maxent_ppl.nulls.ensemble.verdict import MEANINGS

from ..plots import ensemble as plots
from ..plots.chains import plot_rank, plot_trace
from ..plots.verdicts import rows_size
from .page import Page, Picture, Section, Table, facts, picture, table, verdicts_of

_SLOWEST_SHOWN, _TITLE_WIDTH = 3, 30
_FIRST_COLUMNS = [
    "verdict",
    "no_task",
    "mean",
    "observed",
    "shuffled",
    "initial",
    "z",
    "p_value",
    "forced",
    "forced_p_value",
]
_COLUMNS = (
    "The ensemble's value is mean, and the network's is observed. z sets the network against the "
    "ensemble, and forced the ensemble against no task, both in standard deviations. Their "
    "p-values are adjusted for the number of statistics. Tails is the logarithm of the kurtosis "
    "over a Gaussian's, and a spread is the logarithm of a mean square over a squared mean. "
    "Singular values and eigenvalues are in units of their root mean square and of the matrix's."
)
_ERRORS = (
    "Each error is that of a mean. The ensemble's combines the Monte Carlo error and the bias of "
    "the step size. A statistic that has not mixed is unresolved."
)


def ensemble_page(ensemble: Ensemble, name: str = "") -> Page:
    weights = picture(
        lambda axes: plots.plot_draws(ensemble, axes=axes),
        "Neurons are in no particular order, so compare the texture and not single entries.",
        4,
        size=(9, 2.5),
    )
    panels = plots.output_panels(ensemble)
    outputs = picture(
        lambda axes: plots.plot_outputs(ensemble, axes=axes),
        "One network of each kind, on trials that the chains never saw."
        if ensemble.held_out.any()
        else "One network of each kind.",
        panels,
        size=(3 * panels + 1.5, 2.6),
    )
    scores = table(
        ensemble.performance.drop(columns="loss_error"),
        f"The score is the {ensemble.trials.measure.replace('_', ' ')}, with fresh noise and no "
        "adjustment of the weights. The fitted columns are for the trials that the chains saw.",
    )
    kept = table(
        ensemble.groups,
        "Every draw has these scales, signs, zeros and ranges. They are of the arrays as stored.",
    )
    numbers = {name: getattr(ensemble, name) for name in ("level", "multiplier")}
    settings = {name: value for name, value in ensemble.settings.items() if name != "roles"}
    sections = [
        Section("The verdicts", _verdicts(ensemble)),
        Section("The original beside draws", [weights]),
        Section("How much does the task force?", _information(ensemble)),
        Section("Do random networks do the task?", [outputs, scores]),
        Section("Have the chains converged?", _chains(ensemble)),
        Section("What the draws keep", [kept]),
        Section("All statistics", _tables(ensemble.statistics), folded=True),
        Section("Settings", [facts(settings | numbers)], folded=True),
    ]
    return Page(
        f"Maximum-entropy ensemble of {name or 'a network'}", verdicts_of(ensemble), sections
    )


def _chains(ensemble: Ensemble) -> list[str | Picture | Table]:
    """Traces and ranks of the loss, and of the statistics with the fewest effective draws."""
    posterior, mixed = ensemble.fit["posterior"], ensemble.mixed
    if posterior.sizes["draw"] < MIN_DRAWS:
        return ["The chains are too short to judge."]
    slowest = list(ensemble.statistics["ess"].nsmallest(_SLOWEST_SHOWN).index)
    names = ["loss", *map(variable_name, slowest)]
    titles = ["loss", *(name if mixed[name] else f"{name} (not mixed)" for name in slowest)]

    def drawn(plot: Callable[..., np.ndarray]) -> Callable[[np.ndarray], None]:
        def draw(axes: np.ndarray) -> None:
            for ax, title in zip(plot(ensemble.fit, names, axes=axes), titles, strict=True):
                ax.set_title(fill(title, _TITLE_WIDTH), parse_math=False, fontsize="small")

        return draw

    summary = (
        f"{mixed.sum()} of {len(mixed)} statistics have an R-hat of at most {MAX_R_HAT} and "
        f"{MIN_EFFECTIVE_DRAWS} effective draws or more; {MIXED_SHARE:.0%} must."
    )
    if ensemble.method == "fresh":
        summary += (
            " The last two chains take half the step of the first two. The bias that this shows "
            f"is about {ensemble.settings['bias']:.2f} standard deviations in a typical statistic."
        )
    traces = "The loss and the slowest statistics, one colour a chain. Healthy chains overlap."
    ranks = "Their ranks among all the draws. Chains that agree are flat."
    return [
        summary,
        picture(drawn(plot_trace), traces, len(names)),
        picture(drawn(plot_rank), ranks, len(names)),
    ]


def _verdicts(ensemble: Ensemble) -> list[str | Picture | Table]:
    if not (count := len(ensemble.statistics)):
        return ["No built-in statistic could be tested. Use Ensemble.test for one of your own."]
    caption = (
        "Each row has its own scale, whose ends are written beside it. Bars cover two standard "
        "deviations on either side of the mean. An arrowhead marks a control that is off the scale."
    )
    return [
        verdict_counts(ensemble.statistics),
        picture(lambda axes: plots.plot_nulls(ensemble, axes=axes), caption, size=rows_size(count)),
    ]


def verdict_counts(statistics: pd.DataFrame) -> Table:
    """How many statistics have each verdict, and what it means."""
    counts = statistics["verdict"].value_counts()
    rows = [[name, str(counts.get(name, 0)), meaning] for name, meaning in MEANINGS.items()]
    return Table(["verdict", "statistics", "meaning"], rows, "")


def _tables(statistics: pd.DataFrame) -> list[Table]:
    """The values and effects, and then their errors. Together they are too wide for a page."""
    first = [name for name in _FIRST_COLUMNS if name in statistics]
    parts = {_COLUMNS: statistics[first], _ERRORS: statistics.drop(columns=first)}
    return [table(part.round(3), caption, len(part)) for caption, part in parts.items()]


def _information(ensemble: Ensemble) -> list[str | Picture | Table]:
    if len(ensemble.curve) < 2:
        return ["The information was not measured at other levels of the loss."]
    caption = (
        "The information is how much less random the weights must be to reach each loss. Cooling "
        "from random weights errs upward, and heating from the draws downward."
    )
    return [picture(lambda axes: plots.plot_curve(ensemble, axes=axes), caption, size=(5.5, 3))]
