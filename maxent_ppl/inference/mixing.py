"""Whether the chains move and agree: R-hat, effective sample size and Monte Carlo error.

ArviZ computes the statistics. They and their thresholds follow Vehtari, Gelman, Simpson, Carpenter
and Bürkner (2021), "Rank-normalization, folding, and localization: an improved R-hat for assessing
convergence of MCMC", Bayesian Analysis 16(2), 667-718.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from scipy.stats import chi2

from maxent_ppl.support.formatting import listing
from maxent_ppl.support.types import Forwarded

from .arviz_compat import az
from .quantities import ScalarDraws

FALSE_ALARMS = 1e-3  # the chance that one kind of check fails a healthy fit, over all quantities
MIN_DRAWS = 8
_MAX_R_HAT = 1.01
_MIN_ESS = 400
_MIN_ESS_PER_CHAIN = 100
_MIN_FLIPS = 100  # changes of a discrete quantity's value, over all chains
_TAIL_QUANTILES = (0.05, 0.95)
_RUN_LONGER = "Run more draws, or raise thin."


class _ArviZStatistic(Protocol):
    def __call__(self, data: xr.Dataset, /, **options: Forwarded) -> xr.Dataset: ...


def statistic(
    function: _ArviZStatistic,
    draws: Float[np.ndarray, "chains draws quantities"],
    **options: Forwarded,
) -> Float[np.ndarray, " quantities"]:
    """Apply an ArviZ statistic to each quantity, with NaN where ArviZ's answer would mislead.

    For a quantity that never moves, ArviZ would report a perfect ESS and an MCSE of 0.
    """
    result = np.full(draws.shape[2], np.nan)
    usable = np.isfinite(draws).all((0, 1)) & (draws != draws[:1, :1]).any((0, 1))
    if usable.any() and draws.shape[1] >= MIN_DRAWS:
        data = xr.Dataset({"x": (("chain", "draw", "name"), draws[..., usable])})
        with np.errstate(invalid="ignore", divide="ignore"):
            result[usable] = function(data, **options)["x"].values
    return result


def floored_mcse(
    draws: Float[np.ndarray, "chains draws quantities"], exact_sd: Float[np.ndarray, " quantities"]
) -> Float[np.ndarray, " quantities"]:
    """The MCSE of each mean, scaled up if the draws are less spread than `exact_sd`.

    A run that has not yet visited the tails underestimates its own error.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        return statistic(az.mcse, draws) * np.maximum(exact_sd / draws.std((0, 1)), 1)


def mixing_table(series: ScalarDraws) -> pd.DataFrame:
    """Tabulate the mean, the spread and the mixing statistics, with one row for each quantity."""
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
        # The "rank" method also folds draws about their median, which can make binary ones
        # constant.
        method = "z_scale" if series.discrete else "rank"
        columns["r_hat"] = statistic(az.rhat, draws, method=method)
    if not series.discrete:
        columns["ess_tail"] = statistic(az.ess, draws, method="tail", prob=_TAIL_QUANTILES)
    elif series.latent:
        columns["flips"] = moves.sum(0, dtype=float)
    return pd.DataFrame(columns, index=series.names)


def mixing_problems(table: pd.DataFrame, chains: int, draws: int) -> Iterator[str]:
    """Yield a sentence, with its remedy, for each check that a `mixing_table` fails."""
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
            f"where {_MIN_FLIPS} are needed. {_RUN_LONGER}"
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
            f"where {_MIN_ESS} are needed). {_RUN_LONGER}"
        )


def _r_hat_limit(ess: pd.Series, chains: int) -> pd.Series:
    """The limit on R-hat: 1.01, or more where the largest of many would pass that by chance.

    For 2C half-chains that agree, R-hat ≈ 1 + (χ² / df - 1) C / ESS, with df = 2C - 1.
    """
    df = 2 * chains - 1
    excess = chi2.isf(FALSE_ALARMS / max(ess.count(), 1), df) / df - 1
    floored_ess = ess.fillna(0).clip(lower=max(_MIN_ESS, _MIN_ESS_PER_CHAIN * chains))
    return (1 + excess * chains / floored_ess).clip(lower=_MAX_R_HAT)
