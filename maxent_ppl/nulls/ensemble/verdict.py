"""An ensemble's numbers in three sentences."""

from typing import Any

import numpy as np
import pandas as pd

from maxent_ppl.inference.mixing import listing

from .performance import DRAWN, NO_TASK, ORIGINAL

SIGNIFICANT = 0.05
FORCED = 3.0  # standard deviations between the ensemble and networks with no task
_UNIFORM_TAILS = np.log(1.8 / 3)
_ARRAYS = {
    "activity": "the activity",
    "recurrent": "the recurrent weights",
    "input_weights": "the input weights",
    "output_weights": "the output weights",
    "incoming": "the incoming weights",
    "outgoing": "the outgoing weights",
    "biases": "the biases",
    "initial_state": "the initial state",
}


def sentences(ensemble: Any) -> list[str]:
    warning = "" if ensemble.ok else "This run is not ok, so all of this is provisional. "
    return [warning + _performance(ensemble), _forced(ensemble), _added(ensemble)]


def _in_words(deviations: pd.Series) -> str:
    """The statistics that deviate most, and in which direction.

    >>> _in_words(pd.Series({"recurrent: tails": 4.0, "activity: dimension": -9.0}))
    'dimension of the activity (lower); tails of the recurrent weights (higher)'
    """
    phrases = []
    for name in deviations.abs().nlargest(3).index:
        array, _, label = name.rpartition(": ")
        array = _ARRAYS.get(array, array)
        direction = "higher" if deviations[name] > 0 else "lower"
        phrases.append(f"{label}{f' of {array}' * bool(array)} ({direction})")
    more = len(deviations) - len(phrases)
    return "; ".join(phrases) + f"; and {more} more" * bool(more)


def _performance(ensemble: Any) -> str:
    score = ensemble.performance["score"]
    measure = "an accuracy" if ensemble.trials.measure == "accuracy" else "a relative error"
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
    matched = f", its {listing(ensemble.settings['match'])}" * bool(ensemble.settings["match"])
    drawn, original, bare = (
        format(score[kind], ".2f" if ensemble.trials.measure == "accuracy" else ".2g")
        for kind in (DRAWN, ORIGINAL, NO_TASK)
    )
    return (
        f"The most random networks with this architecture, its weights' scales{matched} and a loss "
        f"of {ensemble.level:.3g} on {fitted} have {measure} of "
        f"{drawn} on {where}, against {original} for the original and {bare} with no task."
    )


def _forced(ensemble: Any) -> str:
    if not ensemble.multiplier and ensemble.settings["done"] < 1:
        return "The run ended before it could say what the task forces."
    if not ensemble.multiplier:
        return "Networks with no task already reach that loss, so it forces nothing."
    value, error = ensemble.information, ensemble.information_error
    forced, mixed = ensemble.statistics["forced"], ensemble.mixed
    visible = "in no single statistic" if mixed.all() else "in none of the statistics that mixed"
    if len(shown := forced[mixed & (forced.abs() > FORCED)]):
        visible = f"in: {_in_words(shown)}"
    if np.isnan(value):
        return f"The information was not measured; what the task forces shows {visible}."
    if np.isinf(error):
        amount = f"at least about {value:,.0f}"
    else:
        digits = int(np.clip(1 - np.floor(np.log10(max(error, 1e-3))), 0, 3))
        amount = f"{value:,.{digits}f} ± {error:,.{digits}f}"
    return f"Reaching that loss forces {amount} nats on the whole network, which shows {visible}."


def _added(ensemble: Any) -> str:
    table, p = ensemble.statistics, ensemble.p_value
    if np.isnan(p) or len(ensemble.networks) < 1 / SIGNIFICANT:
        reason = "the chains were too short"
        if not len(table):
            offered = ensemble.settings.get("has_statistics", False)
            reason = "the chains did not move" if offered else "no built-in statistic applies"
        return f"Whether the network has more structure than that was not tested: {reason}."
    if not ensemble.settings["at_level"]:
        return (
            f"The network's own loss, {ensemble.settings['own_loss']:.3g}, is far from that level, "
            f"so its statistics (p = {p:.2g}) do not show what training added."
        )
    across = f"p = {p:.2g}, across {table['p_value'].count()} statistics"
    if p > SIGNIFICANT:
        caveat = "" if ensemble.ok else ", but the run is not ok, and may have missed it"
        return f"No structure beyond that was found in the network ({across}){caveat}."
    table = table[ensemble.mixed & (table["p_value"] <= SIGNIFICANT)]
    if table.empty:
        return (
            "The network departs from the draws only in statistics that have not mixed, so nothing "
            "is claimed. Run it again with a higher effort."
        )
    found = _in_words(table["z"])
    if not ensemble.ok:
        return (
            "While the run is not ok, training cannot be credited with the network's difference "
            f"from these draws ({across}), in: {found}."
        )
    # Frameworks start from uniform weights, whose tails are already lighter than a Gaussian's.
    tails = table[table.index.str.endswith(": tails")]
    uniform = ((tails["observed"] < _UNIFORM_TAILS / 2) & (tails["z"] < 0)).any()
    caveat = "; tails this light may be left from a uniform initialisation" * bool(uniform)
    return f"The network has structure beyond that ({across}), in: {found}{caveat}."
