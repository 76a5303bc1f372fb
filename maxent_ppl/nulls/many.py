"""Many networks set against a null model, one job each, and the table of their results."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from maxent_ppl.jobs.job import NOT_CONVERGED, OK, Outcome
from maxent_ppl.support.errors import ConvergenceError, InputError


def is_many(networks: Any) -> bool:
    """A framework's container of layers is one network, and so is a module with its variables."""
    if isinstance(networks, tuple) and len(networks) == 2 and isinstance(networks[1], Mapping):
        return False
    several = isinstance(networks, Sequence | Mapping) and not isinstance(networks, str)
    return several and not callable(networks)


def with_trials(networks: Any, trials: Any) -> dict[Any, tuple[Any, Any]]:
    """By name or by number, each network and its trials."""
    named = dict(networks.items() if isinstance(networks, Mapping) else enumerate(networks))
    if not named:
        raise InputError("There are no networks. Give at least one.")
    if isinstance(trials, list | tuple) and len(trials) == len(named):
        trials = dict(zip(named, trials, strict=True))
    elif not isinstance(trials, list | tuple | Mapping):
        trials = dict.fromkeys(named, trials)
    if not isinstance(trials, Mapping) or not named.keys() <= trials.keys():
        raise InputError(f"Give one set of trials for all {len(named)} networks, or one for each.")
    return {name: (network, trials[name]) for name, network in named.items()}


def outcome_of(function: Callable[..., Any], *arguments: Any, **options: Any) -> Outcome:
    """A network that is refused would be refused again, so that is its result."""
    try:
        return Outcome(OK, result=function(*arguments, **options))
    except (InputError, ConvergenceError) as error:
        return Outcome(NOT_CONVERGED, str(error))


def table_of(outcomes: Mapping[Any, Outcome]) -> pd.DataFrame:
    rows = [
        pd.Series({"ok": False, "problems": one.message})
        if one.result is None
        else one.result.summary()
        for one in outcomes.values()
    ]
    table = pd.DataFrame(rows, index=pd.Index(list(outcomes), name="network")).infer_objects()
    return table[[*table.columns.drop("problems"), "problems"]]
