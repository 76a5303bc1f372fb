"""The three places where jobs can run: this process, local workers and a Dask cluster.

Each has a runner, a generator that yields jobs with their outcomes in the order that they finish.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, TypeAlias, Union
from uuid import uuid4

from maxent_ppl.support import checks
from maxent_ppl.support.errors import InputError

from .job import Job, Outcome, run_job
from .workers import run_in_workers

if TYPE_CHECKING:
    from distributed import Client

#: A Dask client, or the address of its scheduler.
DaskScheduler: TypeAlias = Union[str, "Client"]
Finished: TypeAlias = Generator[tuple[Job, Outcome], None, None]


def checked_runner(
    scheduler: DaskScheduler | None, workers: int
) -> Callable[[Sequence[Job]], Finished]:
    """Check the user's options, and return the runner that they select."""
    workers = checks.count(workers, "workers")
    if scheduler is None:
        return run_here if workers == 1 else partial(run_in_workers, count=workers)
    if workers > 1:
        raise InputError("A Dask cluster has its own workers. Give scheduler or workers, not both.")
    _check_scheduler(scheduler)
    return partial(run_on_dask, scheduler=scheduler)


def _check_scheduler(scheduler: object) -> None:
    if find_spec("distributed") is None:
        raise InputError(
            "A scheduler needs Dask: pip install 'dask[distributed]'. Or leave it out."
        )
    from distributed import Client

    if not (isinstance(scheduler, Client) or (isinstance(scheduler, str) and scheduler.strip())):
        raise InputError(
            "scheduler must be a Dask client, or an address such as 'tcp://127.0.0.1:8786', "
            f"not {scheduler!r}."
        )
    if isinstance(scheduler, Client) and scheduler.status != "running":
        raise InputError(f"The Dask client is {scheduler.status}. Connect a new one.")


def run_here(jobs: Sequence[Job]) -> Finished:
    """Run jobs in this process. They share compiled code, and a script needs no main guard."""
    for job in jobs:
        yield job, run_job(job)


def run_on_dask(jobs: Sequence[Job], scheduler: DaskScheduler) -> Finished:
    """Run jobs on a Dask cluster. Dask itself moves the jobs of a dead worker to another."""
    with dask_client(scheduler) as client, closing(_submit(client, jobs)) as finished:
        suspects: dict[str, Outcome] = {}
        for job, outcome, killed in finished:
            if killed:
                suspects[job.name] = outcome
            else:
                yield job, outcome
        # When a worker dies, Dask blames every job that it had sent there, started or not. So each
        # suspect runs again alone. Later jobs go first, since they were more likely only waiting.
        for job in (job for job in reversed(jobs) if job.name in suspects):
            if len(suspects) > 1:
                [(_, suspects[job.name], _)] = _submit(client, [job])
            yield job, suspects[job.name]


def _submit(
    client: "Client", jobs: Sequence[Job]
) -> Generator[tuple[Job, Outcome, bool], None, None]:
    """Yield each job, its outcome, and whether Dask gave up on it because workers kept dying."""
    from distributed import KilledWorker, as_completed

    # Fresh keys, or a scheduler that remembers a failure would answer the retry with it.
    keys = [f"{job.name}-{uuid4().hex}" for job in jobs]
    waiting = dict(zip(client.map(run_job, jobs, key=keys), jobs, strict=True))
    try:
        for future in as_completed(list(waiting), loop=client.loop):
            try:
                outcome, killed = future.result(), False
            except Exception as error:  # its workers died, or the scheduler is gone
                outcome, killed = Outcome.failure(error), isinstance(error, KilledWorker)
            job = waiting.pop(future)
            future.release()
            yield job, outcome, killed
    finally:
        for future in waiting:
            future.release()


@contextmanager
def dask_client(scheduler: DaskScheduler) -> Iterator["Client"]:
    """Yield a Dask client.

    The caller's own stays open; one made from an address is closed after.
    """
    _check_scheduler(scheduler)
    from distributed import Client

    try:
        own = Client(scheduler, set_as_default=False) if isinstance(scheduler, str) else None
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {scheduler!r} ({error}). Check the address, or "
            "leave it out to run here."
        ) from None
    with own or nullcontext(scheduler) as client:
        yield client
