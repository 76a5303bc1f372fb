"""Whether the chains move and agree, by ArviZ's statistics."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import chi2

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.formatting import listing

from .arviz_compat import az
from .quantities import Series

FALSE_ALARMS = 1e-3  # the chance that one kind of check fails a healthy fit, over all quantities
MIN_DRAWS = 8
_R_HAT = 1.01
_MIN_ESS = 400
_MIN_FLIPS = 100
_LONGER = "Run more draws, or raise thin."


def statistic(function: Callable[..., Any], draws: Floats, **options: Any) -> Floats:
    """An ArviZ statistic of each series; NaN where ArviZ's answer would mislead.

    For a series that never moves, it would report ESS = N and MCSE = 0.
    """
    result = np.full(draws.shape[2], np.nan)
    usable = np.isfinite(draws).all((0, 1)) & (draws != draws[:1, :1]).any((0, 1))
    if usable.any() and draws.shape[1] >= MIN_DRAWS:
        data = xr.Dataset({"x": (("chain", "draw", "name"), draws[..., usable])})
        with np.errstate(invalid="ignore", divide="ignore"):
            result[usable] = function(data, **options)["x"].values
    return result


def floored_mcse(draws: Floats, exact_sd: Floats) -> Floats:
    """A run that has not met the tails underestimates its error, so the true spread is a floor."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return statistic(az.mcse, draws) * np.maximum(exact_sd / draws.std((0, 1)), 1)


def mixing_table(series: Series) -> pd.DataFrame:
    draws = series.draws
    moves = (draws[:, 1:] != draws[:, :-1]).sum(1)
    columns = {
        "mean": draws.mean((0, 1)),
        "sd": draws.std((0, 1)),
        "mcse": statistic(az.mcse, draws),
        "r_hat": np.nan,
        "ess_bulk": statistic(az.ess, draws, method="bulk"),
        "ess_tail": np.nan,
        "flips": np.nan,
        "stuck": (moves == 0).any(0) & series.latent,
    }
    if len(draws) > 1:
        # Folding a two-valued series about its median can leave a constant.
        method = "z_scale" if series.discrete else "rank"
        columns["r_hat"] = statistic(az.rhat, draws, method=method)
    if not series.discrete:
        columns["ess_tail"] = statistic(az.ess, draws, method="tail", prob=(0.05, 0.95))
    elif series.latent:
        columns["flips"] = moves.sum(0, dtype=float)
    return pd.DataFrame(columns, index=series.names)


def mixing_problems(table: pd.DataFrame, chains: int, draws: int) -> Iterator[str]:
    if (broken := ~np.isfinite(table["mean"])).any():
        yield f"{listing(table.index[broken])}: NaN or infinite draws. Check the model's density."
    if draws < MIN_DRAWS:
        yield f"{draws} draws a chain are too few to judge. Run about 1,000."
        return
    if chains == 1:
        yield "One chain cannot show that chains agree. Run four."
    if table["stuck"].any():
        yield (
            f"{listing(table.index[table['stuck']])}: stuck, never moving in at least one chain. "
            "Try another kernel or a longer warmup."
        )
    if (rare := (table["flips"] < _MIN_FLIPS) & ~table["stuck"]).any():
        yield (
            f"{listing(table.index[rare])}: as few as {table['flips'][rare].min():.0f} flips, "
            f"where {_MIN_FLIPS} are needed. {_LONGER}"
        )
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if (apart := table["r_hat"] > _r_hat_limit(ess, chains)).any():
        yield (
            f"{listing(table.index[apart])}: the chains disagree (R-hat up to "
            f"{table['r_hat'].max():.3f}). Run a longer warmup and more draws; if that does not "
            "help, they are in different modes."
        )
    if (few := ess < _MIN_ESS).any():
        yield (
            f"{listing(table.index[few])}: too few effective draws (as low as {ess.min():.0f}, "
            f"where {_MIN_ESS} are needed). {_LONGER}"
        )


def _r_hat_limit(ess: pd.Series, chains: int) -> pd.Series:
    """1.01, or more where chance alone would take the largest of many R-hats past it.

    For 2C half-chains that agree, R-hat ≈ 1 + (χ² / df - 1) C / ESS, with df = 2C - 1.
    """
    df = 2 * chains - 1
    excess = chi2.isf(FALSE_ALARMS / max(ess.count(), 1), df) / df - 1
    return (1 + excess * chains / ess.fillna(0).clip(lower=max(_MIN_ESS, 100 * chains))).clip(
        _R_HAT
    )
