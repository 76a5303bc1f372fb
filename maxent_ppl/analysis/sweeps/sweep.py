"""`sweep`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from maxent_ppl.files.storage.atomic import PathLike, checked_folder, require_writable
from maxent_ppl.files.storage.netcdf import save
from maxent_ppl.jobs.batch import run_jobs
from maxent_ppl.support.errors import warn

from .dataset import gather, problems
from .grid import Grid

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
    workers: int = 1,
    progress: bool = True,
) -> xr.Dataset:
    """Run each method on input selection over a grid, and gather the results.

    MaxEnt is solved once, and repeated along ``seed``. A grid may have up to 100,000 points. Each
    job ends with a ``status``, and one `MaxEntWarning` counts the last two kinds:

    - ``ok``.
    - ``no solution``: the variance is not above `min_variance`.
    - ``not converged``: training stopped short, or `diagnose` found a problem. The numbers are
      kept.
    - ``failed``: the job raised an error, or its worker kept dying. Only these are tried again.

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
            Only the driver writes, so no shared disk is needed. The jobs of a worker that dies move
            to another; with no worker, the sweep waits for one. Jobs that Dask gives up on together
            are run again one by one, so only the one at fault fails.
        workers: Run this many jobs at once, each in a process of its own on this machine. The
            results are the same. Workers take a few seconds to start and end with the sweep. They
            help most with many training runs: a posterior already uses every core.

    Returns:
        Variables over ``source`` (the method), ``contexts``, ``variance`` and ``seed``, which are
        NaN where a job did not measure them.

        - ``status``, ``message``, ``converged``: how the job ended. ``job`` names its files.
        - ``output_variance``, the mean ``input_variance``, and ``weight_scale``, σ_w σ_I.
        - ``coupling``: the mean over contexts of E[w D_c I_c].
        - MaxEnt's ``entropy``, training's ``test_error``, and the posterior's largest ``r_hat``.
        - By ``population`` (D1, D2), split at a gain of 1/2: ``fraction``, ``corr_w_I1``,
          ``corr_w_I2``, ``corr_I1_I2``, ``selectivity_I1`` and ``selectivity_I2``. A posterior's
          are means over 100 evenly spaced draws, which are not kept.
        - By ``match``, as in `compare`: ``predicted_`` and each of those, and the ``slope``.

    Notes:
        Each job is written to ``jobs/`` atomically as it finishes, and ``sweep.nc`` at the end. A
        job whose files fail their checksums is computed again. A hidden ``.partial`` file, left by
        a killed process, is never read.

        A job's name ends in a hash of all its arguments, defaults included, and of its revision:
        the last version of this package that changed what that kind of job returns. So an upgrade
        runs again only the jobs whose results it corrects, and leaves their old files in place. The
        revisions are:

        - 0.1.0 for `sweep`, and for the training and posteriors of `figures`.
        - 0.2.0 for `explain` and `sample_ensemble`, and for the non-linear predictions and the
          study of learning of `figures`.

    >>> results = sweep(2, [1, 2], seeds=1, methods="maxent", progress=False)
    >>> results.status.squeeze().values.tolist()
    ['no solution', 'ok']
    """
    grid = Grid.checked(methods, contexts, variance, seeds, gains, train=train, posterior=posterior)
    folder = None if out is None else checked_folder(out)
    results = run_grid(grid, folder, scheduler=scheduler, workers=workers, progress=progress)
    warn_of(problems(results), "See status and message.")
    return results


def run_grid(grid: Grid, out: Path | None, **running: Any) -> xr.Dataset:
    """`running` is the scheduler, workers and progress of `run_jobs`."""
    if out:
        require_writable(out / FILE)
    jobs = grid.jobs()
    outcomes = run_jobs(jobs, out, keep_results=False, **running)
    results = gather(grid, [job.name for job in jobs], outcomes)
    if out:
        save(results, out / FILE)
    return results


def warn_of(found: Sequence[str], advice: str) -> None:
    if found:
        warn(f"{len(found)} job(s) failed or did not converge. {advice} The first is {found[0]}")
