"""`sweep`: maximum entropy, training and the Bayesian posterior over a grid of settings."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import xarray as xr

from maxent_ppl.files.storage.atomic import PathLike, checked_folder, require_writable
from maxent_ppl.files.storage.netcdf import save
from maxent_ppl.jobs.batch import run_jobs
from maxent_ppl.jobs.runners import DaskScheduler
from maxent_ppl.support.errors import warn
from maxent_ppl.support.types import Forwarded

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
    train: Mapping[str, object] | None = None,
    posterior: Mapping[str, object] | None = None,
    scheduler: DaskScheduler | None = None,
    workers: int = 1,
    progress: bool = True,
) -> xr.Dataset:
    """Run up to three methods on the input-selection task over a grid, and gather the results.

    Each point of the grid is one job, and there may be up to 100,000. The maximum-entropy solution
    does not depend on a seed, so it is computed once and repeated along ``seed``.

    Each job ends with one of four values of ``status``. If any job ends with one of the last two, a
    single `MaxEntWarning` says how many did.

    - ``ok``.
    - ``no solution``: the variance is not above `min_variance`.
    - ``not converged``: training stopped before reaching its tolerance, or `diagnose` found a
      problem. The job's numbers are kept.
    - ``failed``: the job raised an error, or its worker kept dying. A rerun tries only these again.

    Args:
        contexts: The numbers of contexts.
        variance: The variances. Each is the weight scale of maximum entropy, the initial variance
            of training, and the prior variance of the posterior.
        seeds: The number of seeds, counted from 0, or a list of the seeds themselves.
        out: A folder for ``sweep.nc``, and for each job as it finishes. A rerun skips the jobs that
            are there with the same settings, unless they failed. Without it, nothing is saved.
        methods: Any of ``"maxent"`` (`solve`), ``"train"`` (`train`) and ``"posterior"``
            (`bayesian_posterior`).
        gains: ``"binary"`` or ``"continuous"``, for `solve` and for the gain-modulated posterior.
        train: Arguments for `train`, such as ``{"neurons": 1000}``.
        posterior: Arguments for `bayesian_posterior`.
        scheduler: A Dask client, or its scheduler's address. By default, jobs run in this process.
            Only this process writes files, so no shared disk is needed. If a worker dies, its jobs
            move to another; if there is no worker, the sweep waits for one. If Dask gives up on
            several jobs together, they are run again one by one, so that only the one at fault
            fails.
        workers: The number of jobs to run at once, each in its own process on this machine. This
            does not change the results. Workers take a few seconds to start, and end with the
            sweep. They help most with many training runs, since a posterior already uses every
            core.

    Returns:
        A dataset with the dimensions ``source`` (the method), ``contexts``, ``variance`` and
        ``seed``. A variable is NaN where the job did not measure it.

        - ``status``, ``message`` and ``converged`` say how the job ended, and ``job`` names its
          files.
        - ``output_variance`` is σ_w², ``input_variance`` is σ_I² averaged over the inputs, and
          ``weight_scale`` is σ_w σ_I.
        - ``coupling`` is the mean over contexts of E[w D_c I_c].
        - ``entropy`` is given for maximum entropy, ``test_error`` for training, and the largest
          ``r_hat`` for the posterior.
        - ``fraction``, ``corr_w_I1``, ``corr_w_I2``, ``corr_I1_I2``, ``selectivity_I1`` and
          ``selectivity_I2`` also have the dimension ``population``, which splits the neurons by
          whether their gains D1 and D2 are above 1/2. For the posterior they are means over 100
          evenly spaced draws, which are not kept.
        - Each of those six has a maximum-entropy prediction, named with the prefix ``predicted_``.
          These and the ``slope`` also have the dimension ``match``, as in `compare`.

    Notes:
        Each job is written atomically to ``jobs/`` as it finishes, and ``sweep.nc`` is written at
        the end. A job whose files fail their checksums is computed again. A hidden ``.partial``
        file, left by a killed process, is never read.

        A job's name ends in a hash of all its arguments, defaults included, and of its revision:
        the last version of this package that changed what that kind of job returns. An upgrade
        therefore reruns only the jobs whose results it corrects, and leaves their old files in
        place. The revisions are:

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


def run_grid(grid: Grid, out: Path | None, **running: Forwarded) -> xr.Dataset:
    """Run a grid's jobs, and gather them. `running` holds further options of `run_jobs`."""
    if out:
        require_writable(out / FILE)
    jobs = grid.jobs()
    outcomes = run_jobs(jobs, out, keep_results=False, **running)
    results = gather(grid, [job.name for job in jobs], outcomes)
    if out:
        save(results, out / FILE)
    return results


def warn_of(found: Sequence[str], advice: str) -> None:
    """Issue one warning for all the jobs in `found`, if there are any."""
    if found:
        warn(f"{len(found)} job(s) failed or did not converge. {advice} The first is {found[0]}")
