"""`pool`: effects, verdicts and a test across networks. docs/several-seeds.md explains it.

If every network is a draw of its own ensemble, its rank among the draws is uniform, and independent
of the other networks' ranks. The test averages the ranks' normal scores over the networks, and
compares that with the same average over draws, one from each ensemble. Ranks put the ensembles on
one scale, and keep a single odd network from deciding the result.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.special import ndtri
from scipy.stats import binom

from maxent_ppl.support import seeds
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import Settings

from ..convergence import Convergence, EachStatistic
from ..distribution import Ensemble
from ..p_values import Rows, overall_p_value, standardised, step_down_p_values
from ..sentences import left_from_initialisation
from ..statistic_test import StatisticTest
from ..verdict import (
    DEPARTURES,
    SIGNIFICANT,
    UNRESOLVED,
    EnsembleSummary,
    Flags,
    Judgement,
    NoTaskSummary,
    verdict_table,
)
from .members import Member, Members
from .result import Pooled

_NULL_AVERAGES = 1999  # so the least p-value is 0.0005
_CONTROLS = ("shuffled", "initial")
_BY_NETWORK = ["verdict", "no_task", "mean", "sd", "observed", "z", "p_value", "mixed"]

ByNetwork = Float[np.ndarray, "networks statistics"]
Poolable = Ensemble | StatisticTest


def pool(
    ensembles: Iterable[Poolable] | Mapping[str, Poolable] | Mapping[int, Poolable] | pd.DataFrame,
    *,
    seed: seeds.Seed = 0,
) -> Pooled:
    """Combine networks that were trained from different seeds into one statement.

    Each network is compared with its own ensemble. The result has the mean effects, a verdict for
    each statistic, and one test of whether all the networks are draws.

    Args:
        ensembles: A list or a dict of them, or the table that `sample_ensemble` gives for many
            networks. For a statistic of your own, give each ensemble's `Ensemble.test` of it.
        seed: Of the random pairing of draws, which gives the p-values.
    """
    members = Members.of(ensembles)
    table, p_value = judged_together(list(members.by_name.values()), members.held, seed)
    tables = {name: member.table[_BY_NETWORK] for name, member in members.by_name.items()}
    departures = table.index[table["verdict"].isin(DEPARTURES)]
    explained = {
        name: kinds for name, kinds in members.initialisations.items() if name in departures
    }
    sources = [*members.sources, *left_from_initialisation(explained)] if len(departures) else []
    return Pooled(
        statistics=table,
        p_value=p_value,
        by_network=pd.concat(tables, names=["network", "statistic"]),
        networks=members.summary.rename_axis("network"),
        problems=members.problems,
        notes=(*sources, *members.notes),
        settings=Settings({"seed": seeds.as_int(seed), "match": members.held}),
    )


@dataclass(frozen=True)
class _Aligned:
    """The members' tables on one list of statistics.

    Attributes:
        rows: Each statistic's row in each member's table, or -1.
        counted: Where a network enters a statistic's averages: where that statistic has mixed. If
            it has in too few networks for a verdict, every network that has it is counted.
        mixed: The statistics that have mixed in at least half of the networks, and in two.
    """

    members: Sequence[Member]
    names: pd.Index
    rows: Int[np.ndarray, "networks statistics"]
    counted: Bool[np.ndarray, "networks statistics"]
    mixed: Flags

    @classmethod
    def of(cls, members: Sequence[Member]) -> Self:
        counts = pd.Series(
            [name for one in members for name in one.table.index], dtype=object
        ).value_counts(sort=False)
        names = pd.Index(list(counts.index[counts > 1]), name="statistic")
        if names.empty:
            raise InputError(
                "These ensembles have no statistic in common. Pool networks of one architecture."
            )
        rows = np.array([one.table.index.get_indexer(names) for one in members])
        has_mixed = np.array([names.isin(one.table.index[one.table["mixed"]]) for one in members])
        mixed = has_mixed.sum(0) >= max(len(members) / 2, 2)
        return cls(members, names, rows, np.where(mixed, has_mixed, rows >= 0), mixed)

    def column(self, name: str) -> ByNetwork:
        """NaN where a network is not counted."""
        values = np.full(self.counted.shape, np.nan)
        for row, rows, member in zip(values, self.rows, self.members, strict=True):
            row[:] = member.table[name].to_numpy(float)[rows]
        return np.where(self.counted, values, np.nan)

    def error_of_mean(self, errors: ByNetwork) -> EachStatistic:
        """Chains with one seed share their random numbers, so their errors may all be alike."""
        sharing = [one.seed for one in self.members]
        rows = pd.DataFrame(errors).groupby(
            np.zeros(len(sharing)) if None in sharing else np.array(sharing)
        )
        with np.errstate(invalid="ignore"):
            return np.sqrt((rows.sum() ** 2).sum().to_numpy()) / np.isfinite(errors).sum(0)

    def effective_size(self, sizes: ByNetwork) -> EachStatistic:
        """The number of independent values whose mean is as precise as the mean of the means."""
        with np.errstate(divide="ignore"):
            return self.error_of_mean(sizes**-0.5) ** -2


def judged_together(members: Sequence[Member], held: Sequence[str], seed: seeds.Seed) -> Judgement:
    """The table of verdicts across these networks, and the p-value across all statistics."""
    aligned = _Aligned.of(members)
    column, is_held = aligned.column, aligned.names.isin(held)
    scores, null = _mean_scores(aligned, seed)
    # The networks' ranks are among draws whose own mean is uncertain.
    error = np.nan_to_num(aligned.error_of_mean(standardised(column("error"), column("sd"))))
    among_draws, overall = _p_values(scores, null, error, tested=aligned.mixed & ~is_held)
    among_draws[aligned.mixed & is_held] = 1

    observed = pd.Series(_mean(column("observed")), aligned.names)
    ensemble = EnsembleSummary(
        mean=_mean(column("mean")),
        sd=np.sqrt(_mean(column("sd") ** 2)),
        error=aligned.error_of_mean(column("error")),
        r_hat=np.fmax.reduce(column("r_hat")),
        ess=aligned.effective_size(column("ess")),
        mixed=aligned.mixed,
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        counts = (column("no_task_sd") / column("no_task_error")) ** 2
    no_task = NoTaskSummary(
        mean=_mean(column("no_task")),
        sd=np.sqrt(_mean(column("no_task_sd") ** 2)),
        error=aligned.error_of_mean(column("no_task_error")),
        # Where they are all equal, there were as many as for the other statistics.
        ess=aligned.effective_size(
            np.where(
                np.isnan(counts) & aligned.counted,
                np.fmax.reduce(counts, 1, initial=2)[:, None],
                counts,
            )
        ),
    )
    table = verdict_table(
        observed,
        ensemble=ensemble,
        no_task=no_task,
        p_values=np.maximum(among_draws, overall),
        among_draws=among_draws,
        is_held=is_held,
        networks=aligned.counted.sum(0),
    )
    table = table.assign(
        **{name: _mean(column(name)) for name in _CONTROLS if name in members[0].table}
    )
    return Judgement(_with_agreement(table, aligned, scores), overall)


def _mean_scores(aligned: _Aligned, seed: seeds.Seed) -> tuple[EachStatistic, Rows]:
    """The mean normal score of the networks, and that of many sets of one draw from each."""
    scores, null = np.zeros(len(aligned.names)), np.zeros((_NULL_AVERAGES, len(aligned.names)))
    for number, (member, counted) in enumerate(zip(aligned.members, aligned.counted, strict=True)):
        rng = seeds.generator(seed, "pool", number)
        columns = aligned.rows[number, counted]
        draws, own = member.draws[:, columns], member.table["observed"].to_numpy()[columns]
        below = np.sum(draws < own, 0) + np.sum(draws == own, 0) / 2
        scores[counted] += ndtri((below + 0.5) / (len(draws) + 1))
        # The draws' ties are broken at random, so that a count's scores vary as much as any.
        ranks = np.lexsort((rng.random(draws.shape), draws), axis=0).argsort(0)
        null[:, counted] += ndtri((ranks + 0.5) / len(draws))[
            rng.integers(len(draws), size=len(null))
        ]
    return scores / aligned.counted.sum(0), null / aligned.counted.sum(0)


def _p_values(
    scores: EachStatistic, null: Rows, error: EachStatistic, *, tested: Flags
) -> tuple[EachStatistic, float]:
    """Each statistic's adjusted p-value, and the p-value across all of them.

    They are those of one network, with the mean scores in its place and `null` as its draws.
    """
    p_values = np.full(len(scores), np.nan)
    if not tested.any():
        return p_values, np.nan
    independent = np.full(len(scores), float(len(null)))
    convergence = Convergence(
        mean=null.mean(0),
        sd=null.std(0),
        r_hat=np.ones(len(scores)),
        ess=independent,
        mcse=error,
        bias=0 * error,
    )
    overall = overall_p_value(scores, null[None], null[:0], convergence, mixed=tested)
    p_values[tested] = step_down_p_values(scores[tested], null[:, tested], error[tested])
    return p_values, overall


def _with_agreement(table: pd.DataFrame, aligned: _Aligned, scores: EachStatistic) -> pd.DataFrame:
    """A verdict on the mean is withheld where the mean misrepresents the networks.

    That is so if the mean shows no departure although more networks depart than chance explains, or
    if a few large departures put the mean on the other side from the ranks.
    """
    departing = [one.table.index[one.table["verdict"].isin(DEPARTURES)] for one in aligned.members]
    alone = np.sum([aligned.names.isin(names) for names in departing], 0)
    networks = aligned.counted.sum(0)
    too_many = binom.sf(alone - 1, networks, SIGNIFICANT) <= SIGNIFICANT
    disagree = aligned.mixed & np.where(
        table["p_value"] <= SIGNIFICANT, scores * np.sign(table["z"]) <= 0, too_many
    )
    return table.assign(
        verdict=table["verdict"].mask(disagree, UNRESOLVED),
        networks=networks,
        above=np.sum(aligned.column("z") > 0, 0),
        below=np.sum(aligned.column("z") < 0, 0),
        departing=alone,
        disagree=disagree,
    )


def _mean(values: ByNetwork) -> EachStatistic:
    """Over the networks that have a value. It is exact where they are equal."""
    first = np.fmax.reduce(values)
    return first + pd.DataFrame(values - first).mean().to_numpy()
