"""The one rule that gives each statistic its verdict. docs/verdicts.md explains it.

Two comparisons decide a verdict: the ensemble against networks with no task, and the network
against the ensemble. `judge` makes both and `classify` combines them. Sentences, tables and plots
only read the column ``verdict``.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Shaped
from scipy.stats import t as student_t

from maxent_ppl.inference.arviz_compat import az
from maxent_ppl.inference.mixing import statistic

from .convergence import MIN_EFFECTIVE_DRAWS, Convergence, EachStatistic, Values, most_have_mixed
from .p_values import (
    Rows,
    holm,
    overall_p_value,
    pooled,
    robust_scale,
    standardised,
    step_down_p_values,
)

GENERIC, FORCED, SHORT, BEYOND, UNRESOLVED = "generic", "forced", "short", "beyond", "unresolved"
MEANINGS = {
    BEYOND: "the network has structure that the task does not account for",
    SHORT: "the task moves it, and the network has moved less far than the ensemble",
    FORCED: "the task moves it, and the network is like the ensemble",
    GENERIC: "no task, the ensemble and the network are alike",
    UNRESOLVED: "the errors are too large to say",
}
DEPARTURES = (BEYOND, SHORT)
SIGNIFICANT = 0.05  # the chance of any false difference, in each of the two comparisons

# "Alike" needs errors so small that a large difference would have shown. In standard deviations:
_LARGEST_ERROR = 1.0  # of the ensemble's mean
_LARGEST_UNSEEN_EFFECT = 2.0  # of the task
_OUTSIDE_THE_DRAWS = 0.01  # an adjusted p-value among the draws that rules out "alike"
_OUTLYING = 5.0  # robust standard deviations from the median
_DRAWS_FOR_ONE_P_VALUE = 20  # effective ones; a verdict still needs the statistic to have mixed

Flags = Bool[np.ndarray, " statistics"]


def classify(
    *,
    task_moves: Flags,
    departs: Flags,
    toward_no_task: Flags,
    task_is_resolved: Flags,
    network_is_resolved: Flags,
) -> Shaped[np.ndarray, " statistics"]:
    """The verdicts, from the outcomes of the two comparisons.

    Args:
        task_moves: The ensemble differs significantly from no task.
        departs: The network differs significantly from the ensemble.
        toward_no_task: The network lies on no task's side of the ensemble, and not past no task.
        task_is_resolved, network_is_resolved: That comparison would have shown a large difference.
    """
    task_is_known = task_moves | task_is_resolved
    first_that_holds = [
        (departs & ~toward_no_task, BEYOND),
        (~task_is_known, UNRESOLVED),
        (departs & task_moves, SHORT),
        (departs, BEYOND),
        (~network_is_resolved, UNRESOLVED),
        (task_moves, FORCED),
    ]
    conditions, verdicts = zip(*first_that_holds, strict=True)
    return np.select(conditions, verdicts, GENERIC)


@dataclass(frozen=True, kw_only=True)
class NoTaskSummary:
    """Each statistic over the networks with no task. It is NaN where fewer than two have a value.

    Attributes:
        error: The standard error of the mean.
        ess: The effective number of networks.
    """

    mean: EachStatistic
    sd: EachStatistic
    error: EachStatistic
    ess: EachStatistic

    @classmethod
    def of(cls, values: Values, draws: Values, *, from_chains: bool) -> Self:
        """Summarise `values`, which are independent unless they are `from_chains`.

        A network with no task may be unstable, and its value would swamp the mean. So outliers are
        pulled in (winsorised), but never into the range of the `draws`: if the two distributions
        are the same, their means then still agree.
        """
        mean, sd, ess = np.full((3, values.shape[2]), np.nan)
        for index, (bare, drawn) in enumerate(zip(pooled(values).T, pooled(draws).T, strict=True)):
            if len(finite := bare[np.isfinite(bare)]) < 2:
                continue
            reach = np.median(finite) + _OUTLYING * robust_scale(finite) * np.array([-1, 1])
            kept = finite.clip(min(reach[0], drawn.min()), max(reach[1], drawn.max()))
            mean[index], sd[index] = _mean_and_sd(kept)
            ess[index] = len(kept)
        if from_chains:
            ess = np.where(np.isnan(ess), ess, np.fmin(ess, statistic(az.ess, values)))
        return cls(mean=mean, sd=sd, error=sd / np.sqrt(ess), ess=ess)


@dataclass(frozen=True, kw_only=True)
class EnsembleSummary:
    """Each statistic over the draws. The fields are as in `Convergence`."""

    mean: EachStatistic
    sd: EachStatistic
    error: EachStatistic
    r_hat: EachStatistic
    ess: EachStatistic
    mixed: Flags


class Judgement(NamedTuple):
    """A row for each statistic, as in `Ensemble.statistics`, and the p-value across all of them."""

    table: pd.DataFrame
    p_value: float


def judge(
    observed: pd.Series,
    *,
    draws: Values,
    convergence: Convergence,
    no_task: NoTaskSummary,
    window: Rows | None = None,
    held: Collection[str] = (),
    chains_have_mixed: bool | None = None,
) -> Judgement:
    """Compare the network, the ensemble and no task in each statistic, and give the verdicts.

    Args:
        observed: The network's statistics, by name.
        convergence: That of the `draws`.
        window: The statistics along an exact chain through the network, if there is one.
        held: The names of statistics that the ensemble holds at the network's values. Those are
            generic by construction.
        chains_have_mixed: Whether the chains have mixed, if other statistics have shown that. By
            default, it is judged from the `draws`.
    """
    own, drawn = observed.to_numpy(float), pooled(draws)
    window = drawn[:0] if window is None else window
    mean, sd = _mean_and_sd(drawn)
    is_held = observed.index.isin(list(held))
    if chains_have_mixed is None:
        diagnostics = pd.DataFrame({"sd": sd, "r_hat": convergence.r_hat, "ess": convergence.ess})
        chains_have_mixed = most_have_mixed(diagnostics[~is_held])
    # A count, such as that of fixed points, may be the same in every draw. Its mean is then known,
    # unless that is because the chains have hardly left the network.
    constant = (np.ptp(drawn, axis=0) == 0) & chains_have_mixed
    error = np.select([constant, sd == 0], [0, np.nan], convergence.error)
    # From a few draws, the estimate of their effective number can exceed the number itself.
    mixed = (constant | (convergence.mixed & (sd > 0))) & (len(drawn) >= MIN_EFFECTIVE_DRAWS)
    tested = mixed & ~is_held

    among_draws = np.where(mixed, 1.0, np.nan)
    among_draws[tested] = step_down_p_values(own[tested], drawn[:, tested], error[tested])
    if len(own) == 1:  # there is nothing to adjust for
        enough = constant | ((convergence.ess >= _DRAWS_FOR_ONE_P_VALUE) & (sd > 0))
        overall = overall_p_value(own, draws, window, convergence, mixed=enough)
        p_values = np.where(is_held, 1.0, overall)
    else:
        overall = overall_p_value(own, draws, window, convergence, mixed=mixed)
        p_values = np.maximum(among_draws, overall)

    ensemble = EnsembleSummary(
        mean=mean, sd=sd, error=error, r_hat=convergence.r_hat, ess=convergence.ess, mixed=mixed
    )
    table = verdict_table(
        observed,
        ensemble=ensemble,
        no_task=no_task,
        p_values=p_values,
        among_draws=among_draws,
        is_held=is_held,
    )
    return Judgement(table, overall)


def verdict_table(
    observed: pd.Series,
    *,
    ensemble: EnsembleSummary,
    no_task: NoTaskSummary,
    p_values: EachStatistic,
    among_draws: EachStatistic,
    is_held: Flags,
    networks: int | np.ndarray = 1,
) -> pd.DataFrame:
    """Compare the ensemble with no task, and give the verdicts.

    Args:
        p_values: Those of the network against the ensemble, adjusted for their number.
        among_draws: The same, before they were raised to the p-value across all statistics.
        networks: How many networks `observed` is the mean of.
    """
    own, mean, sd, error = observed.to_numpy(float), ensemble.mean, ensemble.sd, ensemble.error
    mixed, tested = ensemble.mixed, ensemble.mixed & ~is_held
    # A few networks with no task can miss the rare values of a skewed statistic, and so
    # underestimate its spread. If the task changes nothing, that spread is the ensemble's.
    task_error = np.hypot(error, np.maximum(no_task.error, sd / np.sqrt(no_task.ess)))
    freedom = np.minimum(no_task.ess, np.where(sd == 0, np.inf, ensemble.ess)) - 1
    effect, spread = mean - no_task.mean, np.hypot(sd, no_task.sd)
    unadjusted = 2 * student_t.sf(np.abs(standardised(effect, task_error)), freedom)
    forced_p_values = np.where(mixed & is_held, 1.0, holm(np.where(tested, unadjusted, np.nan)))

    critical = student_t.isf(SIGNIFICANT / 2 / max(tested.sum(), 1), freedom)
    chance = np.maximum(no_task.sd / np.sqrt(networks), no_task.error)
    past_no_task = np.sign(effect) * (no_task.mean - own) > critical * chance
    away_from_no_task = (own - mean) * effect >= 0
    # The overall test can fail because its chain lingers at the network, however unusual that is.
    looks_typical = (error <= _LARGEST_ERROR * sd) & (among_draws > _OUTSIDE_THE_DRAWS)
    verdicts = classify(
        task_moves=forced_p_values <= SIGNIFICANT,
        departs=p_values <= SIGNIFICANT,
        toward_no_task=~(away_from_no_task | past_no_task),
        task_is_resolved=is_held | (critical * task_error <= _LARGEST_UNSEEN_EFFECT * spread),
        network_is_resolved=is_held | looks_typical,
    )
    columns = {
        "verdict": np.where(mixed, verdicts, UNRESOLVED).tolist(),
        "observed": own,
        "mean": mean,
        "error": error,
        "sd": sd,
        "z": standardised(own - mean, sd),
        "p_value": p_values,
        "no_task": no_task.mean,
        "no_task_error": no_task.error,
        "no_task_sd": no_task.sd,
        "forced": standardised(effect, spread),
        "forced_p_value": forced_p_values,
        "r_hat": ensemble.r_hat,
        "ess": ensemble.ess,
        "mixed": mixed,
    }
    table = pd.DataFrame(columns, index=observed.index).astype({"verdict": str})
    return table.rename_axis("statistic")


def _mean_and_sd(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the first axis. Those of equal values are exact, with no rounding."""
    offsets = values - values[0]
    return values[0] + offsets.mean(0), offsets.std(0, ddof=1)
