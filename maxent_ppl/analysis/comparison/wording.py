"""Describe comparisons in plain sentences."""

import math
from collections.abc import Mapping

from .evidence import ComparisonData

_MATCHED = {
    "realised": "the same weight variances and the same response to weak stimuli",
    "task": "the same weight variances, made to do the task for weak stimuli",
    "nonlinear": "the same weight variances, made to do the task equally well",
}
_SUBJECTS = {"ensemble": "these networks", "posterior": "a typical posterior network"}
_TOPICS = {  # by the start of a statistic's name
    "fraction": "how many neurons respond in each context",
    "corr_w": "how strongly neurons' output weights follow their input weights",
    "corr_I": "how neurons combine their inputs",
    "selectivity": "how selective neurons are for one input",
    "tails": "how many neurons have very large weights",
    "uneven tails": "how many neurons have very large weights",
    "skew": "the balance of positive and negative weights",
    "non-zero means": "the balance of positive and negative weights",
    "gain-dependent": "how the size of a neuron's weights depends on when it responds",
    "shared scale": "whether a neuron with one large weight has other large ones",
    "clusters in w": "whether the output weights fall into two clusters",
    "clusters in I": "whether the incoming weights fall into clusters",
    "hidden clusters": "how neurons with large output weights differ from the rest",
    "input": "how neurons combine their inputs",
    "largest input": "how neurons combine their inputs",
    "context": "how a neuron's response in one context relates to that in another",
    "gain correlations": "how a neuron's response in one context relates to that in another",
    "correlations with H": "how a neuron's context weights follow its other weights",
}


def p_value_of(comparison: ComparisonData) -> str:
    floor = comparison.p_value <= 1 / (comparison.settings["replicates"] + 1)
    return f"p {'≤' if floor else '='} {comparison.p_value:.2g}"


def three_sentences(comparison: ComparisonData) -> list[str]:
    """Say whether there is extra structure, how large it is, and what it means for the task."""
    settings = comparison.settings
    subject = _SUBJECTS.get(settings["subject"], "this network")
    relation = "differ from" if comparison.significant else "cannot be told from"
    first = (
        f"The weights of {subject} {relation} those of the most random network with "
        f"{_MATCHED[settings['match']]} ({p_value_of(comparison)})."
    )
    return [comparison.no_p_value or first, _size(comparison), _meaning(comparison)]


def _size(comparison: ComparisonData) -> str:
    table = comparison.table
    misses = table.loc[table["statistic"].str.startswith("corr_w_"), "difference"].abs().dropna()
    if misses.empty:
        sentence = "No population has correlations between its weights that could be compared"
    else:
        sentence = (
            "That random network predicts each population's correlations between input and output "
            f"weights to within {max(math.ceil(100 * misses.max()), 1) / 100:.2f}"
        )
    if len(names := comparison.deviations.index):
        topic = next(words for start, words in _TOPICS.items() if names[0].startswith(start))
        sentence += f"; the clearest difference is in {topic}"
    return sentence + "."


def _meaning(comparison: ComparisonData) -> str:
    if (means := comparison.mean_performance) is not None and "surrogate" in means:
        measure = str(means.name).replace("_", " ")
        scores = f"{measure} {means['surrogate']:#.2g} against {means['original']:#.2g}"
        if comparison.warnings:
            return (
                f"Random networks have {scores}, which says little until the warning is resolved."
            )
        if comparison.surrogates_suffice:
            so = ", so the task does not need the extra structure" if comparison.significant else ""
            return f"Such random networks do the task about as well ({scores}){so}."
        so = ", so some of the extra structure may serve the task" if comparison.significant else ""
        return f"Such random networks do the task less well ({scores}){so}."
    if comparison.no_p_value:
        return "Without a test, nothing is shown about extra structure."
    neurons = f"{_tested_neurons(comparison):,} neurons"
    if comparison.significant:
        return f"The test had {neurons}, and does not say whether the difference serves the task."
    return f"The test had {neurons}, and more might reveal a smaller difference."


def likeness(comparisons: Mapping[str, ComparisonData]) -> list[str]:
    """Say whether each later comparison's p-value can be compared with the first one's."""
    (reference, first), *others = comparisons.items()
    wanted, lines = _design(first), []
    for name, comparison in others:
        own = _design(comparison)
        shared = [key for key in own if key in wanted]
        if unlike := [
            f"{own[key]} against {wanted[key]}" for key in shared if own[key] != wanted[key]
        ]:
            lines.append(
                f"“{name}” is not like for like with “{reference}”, so do not contrast their "
                f"p-values: it has {'; '.join(unlike)}."
            )
        else:
            design = "; ".join(own[key] for key in shared)
            lines.append(f"“{name}” is like for like with “{reference}”: both have {design}.")
    return lines


def _design(comparison: ComparisonData) -> dict[str, str]:
    settings, design = comparison.settings, {}
    if "activation" in settings:  # older files do not record it
        design["activation"] = f"{settings['activation'] or 'gain-modulated linear'} neurons"
    count = 1 if settings["subject"] == "posterior" else settings["networks"]
    design["size"] = f"a test on {count} × {settings['neurons']:,} neurons"
    design["match"] = f"match {settings['match']!r}"
    return design


def _tested_neurons(comparison: ComparisonData) -> int:
    settings = comparison.settings
    if settings["subject"] != "ensemble":
        return int(settings["neurons"])
    populations = comparison.table.drop_duplicates("population")
    return round(settings["networks"] * populations["neurons"].sum())
