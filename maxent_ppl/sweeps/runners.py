"""Two ways to run jobs. Each yields them with their outcomes, as they finish."""

from collections.abc import Generator, Sequence
from contextlib import ExitStack
from importlib.util import find_spec
from typing import Any, TypeAlias
from uuid import uuid4

from ..errors import InputError
from .jobs import Job, Outcome
from .work import run_job

Finished: TypeAlias = Generator[tuple[Job, Outcome], None, None]


def check_scheduler(scheduler: Any) -> None:
    if scheduler is None:
        return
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
    """In this process, which needs no guard in a script and compiles each shape once."""
    for job in jobs:
        yield job, run_job(job)


def run_on_dask(jobs: Sequence[Job], scheduler: Any) -> Finished:
    """Dask itself moves the jobs of a dead worker to another. A caller's client stays open."""
    from distributed import as_completed

    with ExitStack() as stack:
        client = (
            stack.enter_context(_connect(scheduler)) if isinstance(scheduler, str) else scheduler
        )
        # Fresh keys, or a scheduler that remembers a failure would answer the retry with it.
        keys = [f"{job.name}-{uuid4().hex}" for job in jobs]
        waiting = dict(zip(client.map(run_job, jobs, key=keys), jobs, strict=True))
        try:
            for future in as_completed(list(waiting), loop=client.loop):
                try:
                    outcome = future.result()
                except Exception as error:  # it killed its workers, or the scheduler is gone
                    outcome = Outcome.failure(error)
                job = waiting.pop(future)
                future.release()
                yield job, outcome
        finally:
            for future in waiting:
                future.release()


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address!r} ({error}). Check the address, or leave "
            "it out to run here."
        ) from None
