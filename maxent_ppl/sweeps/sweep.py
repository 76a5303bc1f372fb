"""`sweep`."""

import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from ..errors import InputError, warn
from ..storage.atomic import PathLike, require_writable
from ..storage.netcdf import save
from ..support.progress import progress_bar
from .dataset import gather, problems
from .grid import Grid
from .jobs import Outcome
from .runners import check_scheduler, run_here, run_on_dask
from .store import recall, record_path, store

FILE = "sweep.nc"


def sweep(
    contexts: int | Sequence[int],
    variance: float | Sequence[float],
    seeds: int | Sequence[int] = 10,
    out: PathLike | None = None,
    *,
    methods: str | Sequence[str] = ("maxent", "train", "posterior"),
    gains: str = "binary",
    train: Mapping[str, Any] | None = None,
    posterior: Mapping[str, Any] | None = None,
    scheduler: Any = None,
    progress: bool = True,
) -> xr.Dataset:
    """Run each method on input selection over a grid, and gather the results.

    A job that fails or does not converge is recorded in ``status`` and ``message``, and one
    warning counts them.

    Args:
        variance: The weight scale of MaxEnt, the initial variance of training, and the prior
            variance of the posterior.
        seeds: How many, counted from 0; or the seeds themselves.
        out: A folder for ``sweep.nc`` and for each job as it finishes. A rerun skips the jobs that
            are there with the same settings, unless they failed. Without it nothing is saved.
        gains: Of MaxEnt and of the gain-modulated posterior.
        train: Arguments for `train`, such as ``{"neurons": 1000}``.
        posterior: Arguments for `bayesian_posterior`.
        scheduler: A Dask client, or its scheduler's address. By default jobs run in this process.

    Returns:
        Variables over ``source`` (the method), ``contexts``, ``variance`` and ``seed``.

    >>> results = sweep(2, [1, 2], seeds=1, methods="maxent", progress=False)
    >>> results.status.squeeze().values.tolist()
    ['no solution', 'ok']
    """
    grid = Grid.checked(methods, contexts, variance, seeds, gains, train=train, posterior=posterior)
    results = run_grid(grid, None if out is None else checked_folder(out), scheduler, progress)
    warn_of(problems(results), "See status and message.")
    return results


def run_grid(grid: Grid, out: Path | None, scheduler: Any, progress: bool) -> xr.Dataset:
    check_scheduler(scheduler)
    points = grid.jobs()
    names = [job.name for job in points]
    jobs = dict(zip(names, points, strict=True))
    outcomes: dict[str, Outcome] = {}
    if out:
        require_writable(out / FILE)
        require_writable(record_path(out, names[0]))
        outcomes = {name: found for name, job in jobs.items() if (found := recall(out, job))}
    if left := [job for name, job in jobs.items() if name not in outcomes]:
        finished = run_here(left) if scheduler is None else run_on_dask(left, scheduler)
        with closing(finished), progress_bar(len(left), "Sweep", " jobs", progress) as bar:
            for job, outcome in finished:
                if out:
                    store(out, job, outcome)
                outcomes[job.name] = replace(outcome, network=None)
                bar.update()
    results = gather(grid, names, outcomes)
    if out:
        save(results, out / FILE)
    return results


def checked_folder(out: PathLike) -> Path:
    if not isinstance(out, str | os.PathLike):
        raise InputError(f"out must be the path of a folder, not {type(out).__name__}.")
    folder = Path(out).expanduser()
    if folder.suffix in (".nc", ".png", ".pdf") and not folder.is_dir():
        raise InputError(f"out takes a folder, not the file {folder}. Drop the suffix.")
    return folder


def warn_of(found: Sequence[str], advice: str) -> None:
    if found:
        warn(f"{len(found)} job(s) failed or did not converge. {advice} The first is {found[0]}")
