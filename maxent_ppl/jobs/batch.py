"""`run_jobs`, which skips the jobs that are already saved and runs the rest."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

from maxent_ppl.files.storage.atomic import PathLike, checked_folder, require_writable
from maxent_ppl.support.progress import progress_bar

from .job import Job, Outcome
from .runners import DaskScheduler, checked_runner
from .store import recall, record_path, store


def run_jobs(
    jobs: Sequence[Job],
    out: PathLike | None = None,
    *,
    scheduler: DaskScheduler | None = None,
    workers: int = 1,
    progress: bool = True,
    keep_results: bool = True,
) -> list[Outcome]:
    """Run the jobs that are not finished yet, and return the outcome of each, in their order.

    A job that raises an error or kills its worker is recorded as failed, and the others go on. Jobs
    with the same name are run only once.

    Args:
        out: A folder for the outcomes. Each is written to ``jobs/NAME.json`` as it arrives, and its
            result to ``jobs/NAME.nc``. A rerun reads back all the jobs that did not fail.
        scheduler: A Dask client, or its scheduler's address.
        workers: How many processes to use on this machine. One means this process.
        keep_results: If false, results are saved but not held in memory, nor returned.

    >>> from functools import partial
    >>> from maxent_ppl import input_selection, solve
    >>> task = input_selection(2)
    >>> jobs = [Job({"variance": v}, "solve", partial(solve, task, v)) for v in (1, 2)]
    >>> [(one.status, type(one.result).__name__) for one in run_jobs(jobs, progress=False)]
    [('no solution', 'NoneType'), ('ok', 'MaxEnt')]
    """
    runner = checked_runner(scheduler, workers)
    folder = None if out is None else checked_folder(out)
    named = {job.name: job for job in jobs}
    outcomes: dict[str, Outcome] = {}
    if folder and jobs:
        require_writable(record_path(folder, jobs[0].name))
        recalled = {name: recall(folder, job, keep_results) for name, job in named.items()}
        outcomes = {name: outcome for name, outcome in recalled.items() if outcome}
    if left := [job for name, job in named.items() if name not in outcomes]:
        with (
            closing(runner(left)) as finished,
            progress_bar(len(left), "Sweep", " jobs", progress) as bar,
        ):
            for job, outcome in finished:
                if folder:
                    outcome = store(folder, job, outcome)
                outcomes[job.name] = outcome if keep_results else replace(outcome, result=None)
                bar.update()
    return [outcomes[job.name] for job in jobs]
