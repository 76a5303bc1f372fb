"""Tests whether MCMC draws from a `NonlinearMaxEnt` have its variances and its responses."""

import numpy as np
import pandas as pd
import xarray as xr

from maxent_ppl.inference.mixing import floored_mcse
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import Floats

from .parameters import NonlinearParameters
from .solver.averages import GROUPS, Averages, groups_of
from .solver.blocks import activate, over_blocks, singles
from .solver.density import DualVector

REMEDY = (
    "check the model. If it is maxent.model() as it stands, the solver missed some rare neurons: "
    "solve again with more particles."
)


_REFERENCE_NEURONS = 8192


def prepared(posterior: xr.Dataset, maxent: NonlinearParameters) -> xr.Dataset:
    """Check the shapes of the draws, and drop w, I, H and D where they only repeat other draws."""
    for name, size in {"incoming": len(maxent.beta), "outgoing": len(maxent.alpha)}.items():
        found = posterior[name].shape[2:] if name in posterior else None
        if found != (size,) and (found is not None or name == "incoming"):
            raise InputError(
                f"Each draw of {name} should have shape {(size,)} for this NonlinearMaxEnt, but "
                f"the fit has {found}. Keep every weight, and use the distribution that was "
                "sampled."
            )
    if "outgoing" not in posterior:
        return posterior
    named = maxent.task_weights(posterior["incoming"].values, posterior["outgoing"].values)
    copies = [
        name
        for name, values in named.items()
        if name in posterior and np.array_equal(values, posterior[name].values, equal_nan=True)
    ]
    return posterior.drop_vars(copies)


def constraint_table(posterior: xr.Dataset, maxent: NonlinearParameters) -> pd.DataFrame:
    """Measure each constraint of ``maxent.verification`` on the draws.

    Each MCSE combines that of the draws with the solver's own.
    """
    x, solver = posterior["incoming"].values.astype(float), maxent.verification
    table = solver[["target"]].assign(mean=np.nan, sd=np.nan, mcse=np.nan, z=np.nan)
    drawn = "outgoing" in posterior
    if not np.isfinite(x).all() or (drawn and not np.isfinite(posterior["outgoing"].values).all()):
        return table
    w = posterior["outgoing"].values.astype(float) if drawn else maxent.outgoing_mean(x)
    # If w was not drawn, add its known variance to the square of its conditional mean.
    squares = np.concatenate([w**2 + (not drawn) / (2 * maxent.alpha), x**2], axis=-1)
    sd, mcse = squares.std((0, 1)), floored_mcse(squares, _spread(maxent, drawn))
    errors, error_mcse = _errors(maxent, x.reshape(-1, x.shape[-1]), w.reshape(-1, w.shape[-1]))
    table["mean"] = np.append(errors, squares.mean((0, 1)))
    table["sd"] = np.append(np.nan * errors, sd)
    table["mcse"] = np.hypot(np.append(error_mcse, mcse), solver["mcse"])
    z = ((table["mean"] - table["target"]) / table["mcse"]).to_numpy(copy=True)
    z[: len(errors)] = z[: len(errors)].clip(min=0)  # the tolerance is an upper limit
    return table.assign(z=z)


def _spread(maxent: NonlinearParameters, drawn: bool) -> Floats:
    """The standard deviations of w² and of x², among the neurons that the solver kept."""
    goal, x = maxent.goal, maxent.solution.draws[:_REFERENCE_NEURONS]
    mean, noise = maxent.solution.density.at(x).mean * goal.outgoing_scale, 0.5 / maxent.alpha
    outgoing = np.var(mean**2, axis=0) + drawn * (4 * np.mean(mean**2, axis=0) + 2 * noise) * noise
    return np.append(np.sqrt(outgoing), np.std((x * goal.incoming_scale) ** 2, axis=0))


def _errors(maxent: NonlinearParameters, x: Floats, w: Floats) -> tuple[Floats, Floats]:
    """Estimate the relative squared error of each outgoing weight's responses, and its MCSE.

    Squaring the mean of the draws would add their noise to the error. So the draws are split into
    batches, and only products of different batches' means are used.
    """
    if len(x) < GROUPS:
        return np.full(w.shape[1], np.nan), np.full(w.shape[1], np.nan)
    problem, goal = maxent.solution.density.problem, maxent.goal
    x, w = singles(x / goal.incoming_scale), singles(w / goal.outgoing_scale)

    def responses(x: Floats, w: Floats) -> Floats:
        def total(rows: slice) -> Floats:
            return activate(problem.activation, x[rows] @ problem.all_probes).T @ w[rows]

        return np.sum(over_blocks(total, len(x), problem.width), axis=0, dtype=float) / len(x)

    # Use every probe, since averaging over a task's symmetries would hide draws that break them.
    means = np.array([responses(x[rows], w[rows]) for rows in groups_of(len(x))])
    averages = Averages(DualVector(np.empty(0), np.empty(0), means))
    misses, spread = averages.squared_misses(maxent.responses.targets / goal.outgoing_scale)
    power = problem.power * len(problem.orbits.signs)
    return misses.sum(0) / power, spread / power
