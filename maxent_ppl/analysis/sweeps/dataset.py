"""Gathers the outcomes of a sweep into one dataset, whose variables `sweep` documents."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from maxent_ppl.jobs.job import FAILED, NOT_CONVERGED, OK, Outcome
from maxent_ppl.support.results import Settings
from maxent_ppl.support.types import JsonValue

from .grid import Grid
from .work import GROUPING, MATCHES, METHODS

STATISTICS = (
    "fraction",
    "corr_w_I1",
    "corr_w_I2",
    "corr_I1_I2",
    "selectivity_I1",
    "selectivity_I2",
)
_MOMENTS = ("output_variance", "input_variance", "weight_scale", "coupling")
_INNER_DIMS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys((*_MOMENTS, "entropy", "test_error", "r_hat"), ()),
    **dict.fromkeys(STATISTICS, ("population",)),
    **{f"predicted_{name}": ("match", "population") for name in STATISTICS},
    "slope": ("match",),
}


def gather(grid: Grid, names: list[str], outcomes: Sequence[Outcome]) -> xr.Dataset:
    """Arrange the names and outcomes of the jobs on their grid, with NaN for missing values."""
    coords = {**grid.axes, "match": list(MATCHES), "population": GROUPING.labels}

    def on_grid(values: Sequence[JsonValue], *inner: str) -> xr.Variable:
        dims = (*grid.axes, *inner)
        return xr.Variable(dims, np.reshape(values, [len(coords[dim]) for dim in dims]))

    variables = {
        "job": on_grid(names),
        "status": on_grid([outcome.status for outcome in outcomes]),
        "converged": on_grid([outcome.status == OK for outcome in outcomes]),
        "message": on_grid([outcome.message for outcome in outcomes]),
    }
    for name, inner in _INNER_DIMS.items():
        missing = np.full([len(coords[dim]) for dim in inner], np.nan)
        variables[name] = on_grid([one.values.get(name, missing) for one in outcomes], *inner)
    settings = {
        method: {k: v for k, v in given.items() if k not in ("seed", METHODS[method].variance)}
        for method, given in grid.settings.items()
    }
    return xr.Dataset(
        variables, coords, {"settings": Settings({"source": "sweep", **settings}).json}
    )


def statuses(results: xr.Dataset) -> dict[str, tuple[str, str]]:
    """The status and message of each job, once however many seeds share it."""
    columns = (results[name].values.ravel().tolist() for name in ("job", "status", "message"))
    return {job: (status, message) for job, status, message in zip(*columns, strict=True)}


def problems(results: xr.Dataset) -> list[str]:
    """Describe each job that failed or did not converge. Having no solution is not a problem."""
    return [
        f"{job}: {status}. {message}"
        for job, (status, message) in statuses(results).items()
        if status in (FAILED, NOT_CONVERGED)
    ]
