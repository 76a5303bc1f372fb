"""An ensemble's numbers and verdicts in words."""

from collections.abc import Iterator, Mapping
from typing import Protocol

import numpy as np
import pandas as pd

from maxent_ppl.support.results import Settings
from maxent_ppl.tasks.trials import Trials

from .performance import DRAWN, INITIAL, NO_TASK, ORIGINAL, SHUFFLED
from .verdict import BEYOND, DEPARTURES, FORCED, GENERIC, SHORT, SIGNIFICANT, UNRESOLVED

_ARRAYS = {
    "activity": "the activity",
    "recurrent": "the recurrent weights",
    "input_weights": "the input weights",
    "output_weights": "the output weights",
    "incoming": "the incoming weights",
    "outgoing": "the outgoing weights",
    "biases": "the biases",
    **dict.fromkeys(["incoming, cues", "input_weights, cues"], "the cues' weights"),
    "incoming, biases": "the biases",
    "initial_state": "the initial state",
}
_CONTROLS = {SHUFFLED: "with its weights shuffled", INITIAL: "before training"}
_FEWEST_DIGITS, _MOST_DIGITS = 3, 7  # significant ones


class Findings(Protocol):
    """The parts of an `Ensemble` that are put into words."""

    @property
    def ok(self) -> bool: ...
    @property
    def method(self) -> str: ...
    @property
    def level(self) -> float: ...
    @property
    def multiplier(self) -> float: ...
    @property
    def information(self) -> float: ...
    @property
    def information_error(self) -> float: ...
    @property
    def p_value(self) -> float: ...
    @property
    def performance(self) -> pd.DataFrame: ...
    @property
    def statistics(self) -> pd.DataFrame: ...
    @property
    def trials(self) -> Trials: ...
    @property
    def held_out(self) -> np.ndarray: ...
    @property
    def settings(self) -> Settings: ...


def sentences(ensemble: Findings) -> list[str]:
    """The draws' performance; what the task forces; and, line by line, the other verdicts."""
    warning = "" if ensemble.ok else "This run is not ok, so all of this is provisional. "
    forced = " ".join([_information(ensemble), *_forced(ensemble)])
    return [warning + _performance(ensemble), forced, "\n".join(_other_verdicts(ensemble))]


def in_words(name: str) -> str:
    """A statistic's name as a phrase.

    >>> in_words("recurrent: tails"), in_words("alignment of m with n")
    ('tails of the recurrent weights', 'alignment of m with n')
    """
    array, _, label = name.rpartition(": ")
    return f"{label} of {_ARRAYS.get(array, array)}" if array else label


def three_values(row: pd.Series) -> str:
    """A statistic with no task, in the ensemble and in the network, with digits enough to differ.

    >>> three_values(pd.Series({"no_task": -0.141, "mean": 1.772, "observed": 1.004, "sd": 0.15}))
    'no task -0.141, ensemble 1.77, network 1'
    """
    digits = _FEWEST_DIGITS
    if row["sd"] > 0 and row["mean"]:
        needed = np.ceil(np.log10(abs(row["mean"]) / row["sd"])) + 1
        digits = int(np.clip(needed, _FEWEST_DIGITS, _MOST_DIGITS))
    values = row[["no_task", "mean", "observed"]]
    texts = ["unknown" if np.isnan(value) else f"{value:.{digits}g}" for value in values]
    return "no task {}, ensemble {}, network {}".format(*texts)


def departure_size(row: pd.Series) -> str:
    """How far the network is from the ensemble."""
    return "unlike every draw" if np.isinf(row["z"]) else f"z = {row['z']:+.1f}"


def shift_size(row: pd.Series) -> str:
    """How far the ensemble is from no task."""
    if np.isinf(row["forced"]):
        return f"from {row['no_task']:.3g} to {row['mean']:.3g}"
    return f"{row['forced']:+.1f} sd"


def source_of_departures(ensemble: Findings) -> str:
    """Whether the network's departures from the ensemble can be put down to its training."""
    settings = ensemble.settings
    if not settings["at_level"]:
        return (
            f"The loss of the network itself, {settings['own_loss']:.3g}, is far from the level, "
            "so its statistics do not show what training added."
        )
    if not settings.get("beats_no_task", True):
        return (
            "Some networks with no task do the task as well as this one, so its departures are no "
            "evidence of learning."
        )
    if not ensemble.ok:
        return "While the run is not ok, training cannot be credited with any departure."
    if INITIAL in ensemble.performance.index:
        return (
            "The draws keep the overlap with the initial weights, so a departure comes from "
            "training."
        )
    return (
        "A departure may come from training or from the initialisation. To tell which, give "
        "the weights from before training as initial=."
    )


def _departures(table: pd.DataFrame) -> str:
    """Every row, with its values and its effect size. The largest comes first."""
    rows = table.sort_values("z", key=np.abs, ascending=False, kind="stable").iterrows()
    return "; ".join(
        f"{in_words(str(name))} ({three_values(row)}, {departure_size(row)})" for name, row in rows
    )


def _shifts(table: pd.DataFrame) -> str:
    """Every row, with the size of the task's effect. The largest comes first."""
    rows = table.sort_values("forced", key=np.abs, ascending=False, kind="stable").iterrows()
    return "; ".join(f"{in_words(str(name))} ({shift_size(row)})" for name, row in rows)


def gathered_names(names: pd.Index) -> str:
    """Every name, gathered by array.

    >>> gathered_names(pd.Index(["recurrent: tails", "recurrent: normality", "gain"]))
    'the recurrent weights (tails, normality); gain'
    """
    labels: dict[str, list[str]] = {}
    for name in names:
        array, _, label = name.rpartition(": ")
        labels.setdefault(_ARRAYS.get(array, array), []).append(label)
    return "; ".join(
        f"{array} ({', '.join(some)})" if array else "; ".join(some)
        for array, some in labels.items()
    )


def _held_phrases(names: list[str]) -> list[str]:
    """The statistics that are held. One that is held for several arrays is named once.

    >>> _held_phrases(["m: tails", "n: tails", "activity: mean squared rate"])
    ['its tails (of m, n)', 'its mean squared rate of the activity']
    """
    by_label: dict[str, list[str]] = {}
    for name in names:
        by_label.setdefault(name.rpartition(": ")[2], []).append(name)
    phrases = []
    for label, some in by_label.items():
        if len(some) == 1:
            phrases.append(f"its {in_words(some[0])}")
        else:
            arrays = (name.removesuffix(f": {label}") for name in some)
            phrases.append(f"its {label} (of {', '.join(_ARRAYS.get(a, a) for a in arrays)})")
    return phrases


def _performance(ensemble: Findings) -> str:
    settings, unseen = ensemble.settings, int(ensemble.held_out.sum())
    count = settings.get("fitted_trials", len(ensemble.trials) - unseen)
    fitted = f"{count:,} trials"
    if (distinct := settings.get("distinct_fitted_trials", count)) < count:
        fitted += f" ({distinct:,} of them distinct)"
    if ensemble.method == "fresh":
        fitted = f"fresh draws from {fitted}"
    where = "those trials (none were held out)"
    if held := settings.get("held_out_trials", unseen):
        where = f"{held:,} held-out trials"
    if (scored := settings.get("scored_trials", np.inf)) < (held or count):
        where = f"{scored:,} of {where}"
    kept = ["this architecture", "its weights' scales"]
    if INITIAL in ensemble.performance.index:
        kept.append("its overlap with its initial weights")
    kept += _held_phrases(settings["match"])
    measure, form = "a relative error", ".2g"
    if ensemble.trials.measure == "accuracy":
        measure, form = "an accuracy", ".2f"
    score = {kind: format(value, form) for kind, value in ensemble.performance["score"].items()}
    sentence = (
        f"The most random networks with {', '.join(kept)} and a loss of {ensemble.level:.3g} on "
        f"{fitted} have {measure} of {score[DRAWN]} on {where}, against {score[ORIGINAL]} for the "
        f"original and {score[NO_TASK]} with no task."
    )
    if controls := [f"{score[kind]} {how}" for kind, how in _CONTROLS.items() if kind in score]:
        sentence += f" The original scores {' and '.join(controls)}."
    return sentence


def _information(ensemble: Findings) -> str:
    if not ensemble.multiplier and ensemble.settings["done"] < 1:
        return "The run ended before it could say what the task forces."
    if not ensemble.multiplier:
        return "Networks with no task already reach that loss, so it forces nothing."
    value, error = ensemble.information, ensemble.information_error
    if np.isnan(value):
        return "The information was not measured."
    if np.isinf(error):
        amount = f"at least about {value:,.0f}"
    else:
        digits = int(np.clip(1 - np.floor(np.log10(max(error, 1e-3))), 0, 3))
        amount = f"{value:,.{digits}f} ± {error:,.{digits}f}"
    return f"Reaching that loss forces {amount} nats on the whole network."


def _forced(ensemble: Findings) -> Iterator[str]:
    table = ensemble.statistics
    verdicts = table["verdict"]
    if len(forced := table[verdicts == FORCED]):
        yield (
            "Forced by the task, with the network like the ensemble (the shift from no task is in "
            f"standard deviations): {_shifts(forced)}."
        )
    moved = table["forced_p_value"] <= SIGNIFICANT
    if count := int((moved & (verdicts != FORCED)).sum()):
        yield f"The task {'also ' if len(forced) else ''}shifts {count} of the statistics below."
    if ensemble.multiplier and not moved.any() and (verdicts != UNRESOLVED).any():
        resolved = " of those that have a verdict" if (verdicts == UNRESOLVED).any() else ""
        yield f"What the task forces shows in no single statistic{resolved}."


def _other_verdicts(ensemble: Findings) -> Iterator[str]:
    table = ensemble.statistics
    if table.empty:
        offered = ensemble.settings.get("has_statistics", False)
        reason = "the chains did not move" if offered else "no built-in statistic applies"
        yield f"Whether the network has more structure than that was not tested: {reason}."
        return
    by_verdict = dict(list(table.groupby("verdict")))
    if SHORT in by_verdict:
        yield f"Short of the ensemble, on the side of no task: {_departures(by_verdict[SHORT])}."
    if BEYOND in by_verdict:
        yield f"Beyond what the task accounts for: {_departures(by_verdict[BEYOND])}."
    yield " ".join(_conclusion(ensemble))
    if UNRESOLVED in by_verdict:
        yield (
            "Unresolved, because the chains have not mixed or the errors are too large (a higher "
            f"effort helps): {gathered_names(by_verdict[UNRESOLVED].index)}."
        )
    if GENERIC in by_verdict:
        held = ensemble.settings.get("match", [])  # held statistics are alike by construction
        if named := gathered_names(by_verdict[GENERIC].index.difference(held, sort=False)):
            yield f"Generic (alike with no task, in the ensemble and in the network): {named}."


def _conclusion(ensemble: Findings) -> Iterator[str]:
    table, p_value = ensemble.statistics, ensemble.p_value
    departures = table[table["verdict"].isin(DEPARTURES)]
    unresolved = table["verdict"] == UNRESOLVED
    overall = f"p = {p_value:.2g}, in one test across all statistics"
    if len(departures):
        yield f"The network departs in {len(departures)} of {len(table)} statistics ({overall})."
    elif np.isnan(p_value) or unresolved.all():
        yield "The chains were too short to say whether the network has more structure than that."
    elif p_value <= SIGNIFICANT:
        yield (
            f"The network differs from the draws ({overall}), but in no single statistic that has "
            "a verdict, so nothing more is claimed."
        )
    else:
        caveat = "" if ensemble.ok else ", but the run is not ok, and may have missed it"
        yield f"No structure was found in the network that the ensemble lacks ({overall}){caveat}."
    if len(departures) or not ensemble.settings["at_level"]:
        yield source_of_departures(ensemble)
    yield from left_from_initialisation(ensemble.settings.get("initialisations", {}))


def left_from_initialisation(sources: Mapping[str, list[str]]) -> Iterator[str]:
    """The departures that a usual initialisation would also give, from the names of those for each.

    >>> next(left_from_initialisation({"J: normality": ["orthogonal"]}))
    'An orthogonal initialisation would also give the departure in normality of J.'
    """
    by_source: dict[str, list[str]] = {}
    for name, initialisations in sources.items():
        by_source.setdefault(" or ".join(initialisations[::-1]), []).append(in_words(name))
    for source, names in by_source.items():
        article = "An" if source.startswith(("orthogonal", "identity")) else "A"
        departures = "departure" if len(names) == 1 else "departures"
        yield (
            f"{article} {source} initialisation would also give the {departures} in "
            f"{'; '.join(names)}."
        )
    if any(name.endswith(": tails") for name in sources):
        yield 'If you lack the initial weights, match=["tails"] gives the draws the same tails.'
