"""How well the chains know each statistic's mean: their mixing, and the bias of their step size."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from maxent_ppl.inference.arviz_compat import az
from maxent_ppl.inference.mixing import statistic

MAX_R_HAT, MIN_EFFECTIVE_DRAWS = 1.1, 50
MIXED_SHARE = 0.8  # of the statistics, for a run to count as converged
_MIXED_SHARE_FOR_CONSTANTS = 0.5  # likewise, for a statistic that never varies to count as mixed
MAX_BIAS = 0.5  # standard deviations, in root mean square over the statistics
_MAX_BIAS_BEFORE_MIXING = 2 * MAX_BIAS
_ROUNDING = 1e-5  # a statistic that the ensemble holds fixed still varies this much in float32

# The fresh sampler's first two chains take a step h, and the other two h / 2. If the bias goes as
# the step, that of all four is 3/4 of the bias at h, and the pairs differ by half of it.
STEP_FACTORS = (1.0, 1.0, 0.5, 0.5)
_BIAS_OVER_DIFFERENCE = 1.5
_DRAWS_TO_JUDGE_BIAS = 25  # effective ones in each pair; with fewer, slow mixing looks like bias

Values = Float[np.ndarray, "chains draws statistics"]
EachStatistic = Float[np.ndarray, " statistics"]


@dataclass(frozen=True, kw_only=True)
class Convergence:
    """For each statistic, what the draws say and how far that can be trusted.

    Attributes:
        r_hat, ess: ArviZ's rank-normalised R-hat, and its effective sample size in the bulk.
        mcse: The Monte Carlo error of the mean.
        bias: The likely size of the mean's bias. It is 0 for the exact sampler.
        typical_bias: Its root mean square over the statistics, in standard deviations.
        bias_is_known: Whether each pair of chains mixed well enough to tell bias from chance.
    """

    mean: EachStatistic
    sd: EachStatistic
    r_hat: EachStatistic
    ess: EachStatistic
    mcse: EachStatistic
    bias: EachStatistic
    typical_bias: float = 0.0
    bias_is_known: bool = True

    @classmethod
    def of(cls, values: Values, *, two_step_sizes: bool, least_bias: float = 0.0) -> Self:
        """`least_bias` is the typical one of other statistics, in standard deviations."""
        pooled = values.reshape(values.shape[0] * values.shape[1], -1)
        sd = pooled.std(0, ddof=1)
        bias, typical, known = np.zeros_like(sd), 0.0, True
        if two_step_sizes:
            bias, typical, known = _step_size_bias(values, sd)
        return cls(
            mean=pooled.mean(0),
            sd=sd,
            r_hat=statistic(az.rhat, values),
            ess=statistic(az.ess, values),
            mcse=statistic(az.mcse, values),
            bias=np.fmax(bias, least_bias * sd),
            typical_bias=typical,
            bias_is_known=known,
        )

    @property
    def error(self) -> EachStatistic:
        return np.hypot(self.mcse, self.bias)

    @property
    def mixed(self) -> Bool[np.ndarray, " statistics"]:
        return has_mixed(self.r_hat, self.ess)

    @property
    def converged(self) -> bool:
        return bool(len(self.mean) and self.mixed.mean() >= MIXED_SHARE and self.bias_is_known)

    @property
    def too_biased(self) -> bool:
        return self.bias_is_known and self.typical_bias > MAX_BIAS

    @property
    def needs_shorter_step(self) -> bool:
        """Until the chains have mixed, chance alone often gives a bias just over the limit."""
        return self.too_biased and (self.converged or self.typical_bias > _MAX_BIAS_BEFORE_MIXING)


def has_mixed(
    r_hat: EachStatistic | pd.Series, ess: EachStatistic | pd.Series
) -> Bool[np.ndarray, " statistics"]:
    return np.asarray((r_hat <= MAX_R_HAT) & (ess >= MIN_EFFECTIVE_DRAWS))


def most_have_mixed(statistics: pd.DataFrame) -> bool:
    """Whether most statistics that vary have mixed, given their ``sd``, ``r_hat`` and ``ess``."""
    varied = statistics[statistics["sd"] > 0]
    mixed = has_mixed(varied["r_hat"], varied["ess"])
    return bool(len(mixed) and mixed.mean() >= _MIXED_SHARE_FOR_CONSTANTS)


def varying(values: Values) -> Bool[np.ndarray, " statistics"]:
    """Which built-in statistics, all free of units, are finite and vary beyond rounding."""
    with np.errstate(invalid="ignore"):
        spread = values.max((0, 1)) - values.min((0, 1))
        return np.isfinite(values).all((0, 1)) & (spread > _ROUNDING * np.abs(values).max((0, 1)))


def _step_size_bias(values: Values, sd: EachStatistic) -> tuple[EachStatistic, float, bool]:
    """From the difference between the two pairs of chains, less what chance explains of it.

    One statistic's difference is noisy, so none is given less than the bias typical of all.
    """
    long, short = values[:2], values[2:]
    chance = statistic(az.mcse, long) ** 2 + statistic(az.mcse, short) ** 2
    with np.errstate(invalid="ignore", divide="ignore"):
        excess = ((long.mean((0, 1)) - short.mean((0, 1))) ** 2 - chance) / sd**2
    if not (finite := np.isfinite(excess)).any():
        return np.full_like(sd, np.nan), np.nan, False
    effective = np.minimum(statistic(az.ess, long), statistic(az.ess, short))
    judged = finite & (effective >= _DRAWS_TO_JUDGE_BIAS)
    known = bool(judged.mean() >= 0.5)
    typical = max(float(excess[judged if known else finite].mean()), 0)
    bias = _BIAS_OVER_DIFFERENCE * sd * np.sqrt(np.maximum(excess, typical))
    return bias, _BIAS_OVER_DIFFERENCE * typical**0.5, known
