"""Pages for one explanation, or a table of many."""

from collections.abc import Mapping

import pandas as pd

from maxent_ppl.analysis.explanation.result import Explanation

from ..plots import explanation as plots
from .page import Page, Section, Verdict, facts, picture, table, verdicts_of

_STRUCTURE = ["ok", "neurons", "rank", "tolerance", "information", "information_error"]
_STRUCTURE += ["error_at_tolerance", "baseline_information", "baseline_error", "exceeds_baseline"]
_EXTRA = ["extra_information", "lower", "upper", "p_value"]
_EVIDENCE = ["gaussian_suffices", "favours_fit", "wide original", "wide surrogate"]
_EVIDENCE += ["wide Gaussian control", "move", "move_spread", "gaussian_move"]
_EVIDENCE += ["gaussian_move_spread"]
_PINNING = (
    "Surrogates are random neurons, pinned: moved until they compute the network's function. "
    "Pinning rescues Gaussian neurons too, so a pinned score is no evidence for the fit. A shorter "
    "move is; it is in standard deviations, with its spread between networks."
)
_FUNCTION = (
    "The function is this network's own, with whatever is peculiar to it. For what the task alone "
    "forces, use sample_ensemble."
)


def explanation_page(explanation: Explanation, name: str = "") -> Page:
    title = f"Explanation of {name or 'a network'}"
    return Page(title, verdicts_of(explanation), _sections(explanation))


def _sections(explanation: Explanation) -> list[Section]:
    performance = picture(
        lambda axes: plots.plot_contenders(explanation, axes=axes),
        f"Each dot is one network on held-out trials. {_PINNING}",
        size=(7.5, 2.8),
    )
    wide = []
    if explanation.wide is not None:
        caption = (
            f"Unpinned networks of {explanation.wide['neurons'].iloc[-1]:,} neurons. Each dot is "
            "one network on a quarter of the held-out trials that were used."
        )
        wide = [
            picture(lambda axes: plots.plot_wide(explanation, axes=axes), caption, size=(7.5, 1.9))
        ]
    curve = picture(
        lambda axes: plots.plot_information(explanation, axes=axes),
        "The tolerance is the relative squared error allowed in the function. The black dot is "
        "the information that is quoted, and the square is the same analysis of the shuffled "
        f"weights. Bars are standard errors. {_FUNCTION}",
        2,
        size=(7.5, 2.9),
    )
    symbols = " The recurrent matrix is m nᵀ / N, and W is an input weight."
    weights = picture(
        lambda axes: plots.plot_prediction(explanation, axes=axes),
        "Dots are the network's neurons. The shades hold 50%, 90% and 99% of the predicted ones. "
        "The first planes are where the function forces most, the last where the network departs "
        f"most.{symbols if explanation.rank else ''}",
        len(plots.predicted_planes(explanation)),
    )
    panels = plots.example_panels(explanation)
    examples = picture(
        lambda axes: plots.plot_examples(explanation, axes=axes),
        "The first output, on held-out trials.",
        panels,
        size=(4.5, 3) if panels == 1 else None,
    )
    structure = table(
        explanation.structure.drop(columns=["first", "second"]).round(3).round({"z": 1}),
        "Weights are in standard deviations, and the largest departures come first. z is in "
        "standard errors, and p_adjusted allows for every statistic tested. Forced is how far the "
        "prediction lies from independent Gaussian weights.",
        most=40,
    )
    tables = [table(explanation.performance.round(3)), table(explanation.curve)]
    tables += [table(one) for one in (explanation.wide, explanation.baseline) if one is not None]
    settings = [facts(explanation.maxent.describe(), "The fit."), facts(explanation.settings)]
    settings += [facts(explanation.core.settings, "How the network was made or read.")]
    return [
        Section("Does the fit beat one Gaussian?", [*wide, performance]),
        Section("What the function forces", [curve]),
        Section("The network over the prediction", [weights]),
        Section("Example outputs", [examples]),
        Section("What deviates", [structure], folded=True),
        Section("Scores and the curve", tables, folded=True),
        Section("Settings", settings, folded=True),
    ]


def overview_page(summary: pd.DataFrame, explanations: Mapping[str, Explanation]) -> Page:
    """The table of many networks, and each one's sentences."""
    headline = f"{summary['ok'].sum()} of {len(summary)} networks are explained with no problem"
    problems = [f"{name}: {text}" for name, text in summary["problems"].items() if text]
    numbers = summary.drop(columns="problems")
    numbers = numbers.round(dict.fromkeys(numbers.columns.drop("tolerance", errors="ignore"), 3))
    captions = {
        "What the function forces": (
            _STRUCTURE,
            "In nats a neuron. Information shows something only where it exceeds the baseline "
            f"from shuffled weights. {_FUNCTION}",
        ),
        "Does the fit beat one Gaussian?": (_EVIDENCE, f"Wide networks are unpinned. {_PINNING}"),
        "Extra structure": (_EXTRA, "A lower bound in nats a neuron, with its 95% interval."),
        "Performance": (
            list(numbers.columns.difference(_STRUCTURE + _EVIDENCE + _EXTRA, sort=False)),
            "On held-out trials, at each network's own width.",
        ),
    }
    sections = [
        Section(title, [table(numbers.filter(columns).rename(columns=_spaced), caption, most=1000)])
        for title, (columns, caption) in captions.items()
    ]
    for name, one in explanations.items():
        sections.append(Section(name, [" ".join(one.sentences), *one.notes], folded=True))
    return Page(
        "Explanations", [Verdict("bad" if problems else "good", headline, problems)], sections
    )


def _spaced(name: str) -> str:
    """So that long headings can wrap."""
    return name.replace("_", " ")
