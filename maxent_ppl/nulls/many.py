"""Many networks set against a null model, one job each, and the table of their results."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import pandas as pd

from maxent_ppl.files.storage.atomic import PathLike, checked_folder, require_writable
from maxent_ppl.jobs.batch import run_jobs
from maxent_ppl.jobs.fingerprint import fingerprint
from maxent_ppl.jobs.job import FAILED, NOT_CONVERGED, OK, Job, Outcome, SavedResult
from maxent_ppl.jobs.runners import DaskScheduler
from maxent_ppl.jobs.store import adopt, record_path
from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.support import limits
from maxent_ppl.support.errors import ConvergenceError, InputError, causes_of, warn
from maxent_ppl.support.types import PyTree, Unchecked, UserModel
from maxent_ppl.tasks.trials import Trials


@dataclass(frozen=True)
class Question:
    """What is asked of one network.

    Attributes:
        work: Takes no argument, and gives the result. It must pickle.
        options, functions: All else that decides the result; see `fingerprint`.
        is_finished: Whether a result is final. One that is not is worked on again by a rerun.
    """

    network: AnyNetwork
    trials: Trials
    work: Callable[[], SavedResult]
    options: object = None
    functions: Mapping[str, Callable[[PyTree], object]] = field(default_factory=dict)
    is_finished: Callable[[SavedResult], bool] | None = None


def run_many(
    ask: Callable[[UserModel, Unchecked], Question],
    networks: Unchecked,
    trials: Unchecked,
    *,
    kind: str,
    revision: str,
    out: PathLike | None,
    scheduler: DaskScheduler | None = None,
    workers: int = 1,
    progress: bool = True,
) -> dict[Hashable, Outcome]:
    """Each network's outcome, by its name or number. One network's failure stops no other.

    Args:
        ask: Makes the question from one of the networks and its trials, as the user gave them.
        kind: The word that begins the names of the files.
        revision, out, scheduler, workers, progress: As for `Job` and `run_jobs`.
    """
    named = with_trials(networks, trials)
    folder = None if out is None else checked_folder(out)
    if folder:
        require_writable(record_path(folder, kind))

    def job_for(number: int, name: Hashable) -> Job:
        asked = ask(*named[name])
        identity: int | str = number  # with no folder, nothing is looked up
        if folder:
            identity = fingerprint(
                asked.network, asked.trials, asked.options, functions=asked.functions, out=folder
            )
        work = partial(_outcome_of, asked.work, asked.is_finished)
        job = Job({kind: identity}, f"{kind}-{name}", work, revision)
        if folder:
            adopt(folder, job)
        return job

    made = {name: _outcome_of(partial(job_for, number, name)) for number, name in enumerate(named)}
    jobs = {name: outcome.result for name, outcome in made.items() if outcome.result}
    outcomes = run_jobs(
        list(jobs.values()), out, scheduler=scheduler, workers=workers, progress=progress
    )
    for name, outcome in zip(jobs, outcomes, strict=True):
        if outcome.result is not None and outcome.message:
            warn(f"Network {name!r}: {outcome.message}")
    return made | dict(zip(jobs, outcomes, strict=True))


def is_many(networks: Unchecked) -> bool:
    """Whether this is a list or a dict of networks.

    A framework's container of layers is one network, and so is a module paired with its variables.
    """
    if isinstance(networks, tuple) and len(networks) == 2 and isinstance(networks[1], Mapping):
        return False
    several = isinstance(networks, Sequence | Mapping) and not isinstance(networks, str)
    return several and not callable(networks)


def with_trials(
    networks: Unchecked, trials: Unchecked
) -> dict[Hashable, tuple[UserModel, Unchecked]]:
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


def _outcome_of(
    work: Callable[[], SavedResult], is_finished: Callable[[SavedResult], bool] | None = None
) -> Outcome:
    """Do the work, and turn any error into an outcome.

    A refusal is final, since a rerun would repeat it. One caused by memory or the disk is not.
    """
    try:
        with limits.refusing_out_of_memory("This network", "Use fewer workers or shorter trials."):
            result = work()
    except (InputError, ConvergenceError) as error:
        disk = any(isinstance(cause, OSError) for cause in causes_of(error))
        return Outcome(
            FAILED if disk or limits.ran_out_of_memory(error) else NOT_CONVERGED, str(error)
        )
    except Exception as error:  # the user's own code may raise anything
        return Outcome.failure(error)
    return Outcome(OK if is_finished is None or is_finished(result) else FAILED, result=result)


def table_of(outcomes: Mapping[Hashable, Outcome]) -> pd.DataFrame:
    """A row for each network: its result's summary, or the reason that it has no result."""
    rows = [
        pd.Series({"ok": False, "problems": one.message})
        if one.result is None
        else one.result.summary()
        for one in outcomes.values()
    ]
    table = pd.DataFrame(rows, index=pd.Index(list(outcomes), name="network")).infer_objects()
    return table[[*table.columns.drop("problems"), "problems"]]
