"""`explain`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, overload

import numpy as np
import pandas as pd

from maxent_ppl.files.storage.atomic import PathLike
from maxent_ppl.jobs.batch import run_jobs
from maxent_ppl.jobs.job import NOT_CONVERGED, OK, Job, Outcome, digest
from maxent_ppl.networks.interface import PlainNetwork, require_plain
from maxent_ppl.support import checks, seeds
from maxent_ppl.support.errors import ConvergenceError, InputError

from .result import Explanation
from .single import explain_one

Networks = Sequence[PlainNetwork] | Mapping[str, PlainNetwork]


@overload
def explain(network: PlainNetwork, trials: Any = ..., seed: Any = ..., **_: Any) -> Explanation: ...
@overload
def explain(network: Networks, trials: Any = ..., seed: Any = ..., **_: Any) -> pd.DataFrame: ...
def explain(  # type: ignore[misc]
    network: PlainNetwork | Networks,
    trials: Any = None,
    seed: seeds.Seed = 0,
    *,
    rank: int | None = None,
    out: PathLike | None = None,
    scheduler: Any = None,
    workers: int = 1,
    progress: bool = True,
) -> Explanation | pd.DataFrame:
    """How much of a network's structure does its task force, and how much is extra?

    It fits the most random neurons that compute the network's function on its trials, tightens the
    fit until networks of such neurons do the task on other trials, and measures what is left.

    Args:
        network: One layer of plain neurons, recurrent or not. A list or a dict gives one table.
        trials: `Trials`, or a task from which the network can make them. Without targets, the
            network's own outputs are imitated. Many networks may have one each.
        rank: That of a recurrent network's core. By default it is the lowest that does the task.
        out, scheduler, workers: For many networks, as in `sweep`. Each explanation is saved under
            `out` as it arrives, and a rerun resumes.

    Raises:
        InputError: If a single network fails its trials. The message has the likely causes.
    """
    seed = seeds.as_int(seed)
    rank = None if rank is None else checks.count(rank, "rank")
    if isinstance(network, Sequence | Mapping) and not isinstance(network, str):
        running = {"scheduler": scheduler, "workers": workers, "progress": progress}
        return table_of(explain_many(network, trials, seed, rank, out, **running))
    if out is not None or scheduler is not None or workers != 1:
        raise InputError(
            "out, scheduler and workers apply to a list of networks. Pass [network], or save the "
            "explanation with save."
        )
    return explain_one(require_plain(network), trials, seed, rank, progress)


def explain_many(
    networks: Networks,
    trials: Any,
    seed: int,
    rank: int | None,
    out: PathLike | None,
    **running: Any,
) -> dict[Any, Outcome]:
    """One network's failure stops no other."""
    named = dict(networks.items() if isinstance(networks, Mapping) else enumerate(networks))
    if not named:
        raise InputError("There are no networks to explain. Give at least one.")
    if isinstance(trials, list | tuple) and len(trials) == len(named):
        trials = dict(zip(named, trials, strict=True))
    elif not isinstance(trials, list | tuple | Mapping):
        trials = dict.fromkeys(named, trials)
    if not isinstance(trials, Mapping) or not named.keys() <= trials.keys():
        raise InputError(f"Give one set of trials for all {len(named)} networks, or one for each.")
    jobs = []
    for name, network in named.items():
        own = require_plain(network).default_trials(trials[name], seed)
        key = {"explain": [_fingerprint(network), _fingerprint(own)], "seed": seed, "rank": rank}
        work = partial(_job, network, own, seed, rank)
        jobs.append(Job(key, f"explain-{name}", work, revision="0.2.0"))
    return dict(zip(named, run_jobs(jobs, out, **running), strict=True))


def table_of(outcomes: Mapping[Any, Outcome]) -> pd.DataFrame:
    rows = [
        pd.Series({"ok": False, "problems": one.message})
        if one.result is None
        else one.result.summary()
        for one in outcomes.values()
    ]
    table = pd.DataFrame(rows, index=pd.Index(list(outcomes), name="network")).infer_objects()
    return table[[*table.columns.drop("problems"), "problems"]]


def _job(network: PlainNetwork, trials: Any, seed: int, rank: int | None) -> Outcome:
    try:
        return Outcome(OK, result=explain_one(network, trials, seed, rank, progress=False))
    except (InputError, ConvergenceError) as error:
        return Outcome(NOT_CONVERGED, str(error))


def _fingerprint(result: Any) -> str:
    tree = result.to_datatree()
    arrays = {
        str(name): [values.shape, digest(np.ascontiguousarray(values).tobytes())]
        for name, values in tree.data_vars.items()
    }
    return digest([arrays, {name: str(value) for name, value in tree.attrs.items()}])
