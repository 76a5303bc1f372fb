"""Verdicts for an ensemble from a file or a pickle that was made before there were any."""

import numpy as np
import pandas as pd
import xarray as xr

from maxent_ppl.inference.fits import variable_name

from .convergence import Convergence, Values
from .p_values import pooled
from .verdict import NoTaskSummary, judge

NOTE = (
    "This ensemble was saved by an earlier version. It holds no shuffled controls, and too few "
    "networks with no task for test to give verdicts. The verdicts of the built-in statistics were "
    "worked out from its draws, and do not use its column p_value, which had another adjustment. "
    "Run sample_ensemble again to get all of these."
)
NOTE_ON_TESTS = (
    "The ensemble was saved by an earlier version, which kept only one network with no task. For a "
    "verdict, run sample_ensemble again."
)
_NETWORKS_WITH_NO_TASK, _IF_UNFINISHED = 40, 4  # that its table was made from
_MEDIAN_OVER_MEAN = np.sqrt(np.pi / 2)  # the ratio of their standard errors, for a Gaussian


def statistics_by_chain(fit: xr.DataTree, names: pd.Index) -> Values:
    """The built-in statistics of an ensemble's draws."""
    posterior = fit.children["posterior"].dataset
    values = [posterior[variable_name(name)].values for name in ("loss", *names)]
    return np.stack(values, -1)[..., 1:].astype(float)


def with_verdicts(
    table: pd.DataFrame, fit: xr.DataTree, *, held: list[str], finished: bool
) -> pd.DataFrame:
    """An earlier table with the columns that it lacks. Those that it has keep their values."""
    draws = statistics_by_chain(fit, table.index)
    old = {name: column.to_numpy(float) for name, column in table.items()}
    error = old.get("error", old["sd"] / np.sqrt(old["ess"]))
    convergence = Convergence(
        mean=old["mean"],
        sd=old["sd"],
        r_hat=old["r_hat"],
        ess=old["ess"],
        mcse=error,
        bias=0 * error,
    )
    # The column no_task was a median. It differs from a mean by about as much as the draws' does.
    count = np.full(len(table), _NETWORKS_WITH_NO_TASK if finished else _IF_UNFINISHED, float)
    skew = old["mean"] - np.median(pooled(draws), 0)
    no_task = NoTaskSummary(
        mean=old["no_task"],
        sd=old["no_task_sd"],
        error=np.hypot(_MEDIAN_OVER_MEAN * old["no_task_sd"] / np.sqrt(count), skew),
        ess=count,
    )
    new = judge(table["observed"], draws=draws, convergence=convergence, no_task=no_task, held=held)
    return new.table.assign(
        **{str(name): column for name, column in table.items()}, shuffled=np.nan
    )
