"""`diagnose`."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from maxent_ppl.inference.dynamics import Dynamics
from maxent_ppl.inference.fits import as_fit, posterior_of
from maxent_ppl.inference.mixing import FALSE_ALARMS, mixing_problems, mixing_table
from maxent_ppl.inference.quantities import judged_series, unjudged
from maxent_ppl.nulls.fits import maxent_of
from maxent_ppl.nulls.interface import AnyMaxEnt, require_maxent
from maxent_ppl.support.formatting import listing
from maxent_ppl.support.results import offers

from .diagnosis import Diagnosis

_COLUMNS = ["mean", "sd", "mcse", "r_hat", "ess_bulk", "ess_tail", "flips", "target", "z"]
_LISTED = 12


def diagnose(
    fit: Any, maxent: AnyMaxEnt | None = None, *, variables: Sequence[str] | None = None
) -> Diagnosis:
    """Judge whether the chains converged, and to the right distribution.

    The checks, each with when it fails and its remedy:

    - Stuck: a sampled quantity never moves in some chain. Use another kernel, or a longer warmup.
    - Flips: a discrete quantity changes fewer than 100 times. Use more draws, or `thin`.
    - Rank R-hat: above 1.01, or above what chance allows if that is more. Use a longer warmup; else
      the chains are in different modes.
    - Bulk and tail ESS: below 400. Use more draws, or `thin`.
    - Constraints: a mean is further from its target than chance allows, and at least 4 MCSE. The
      draws are from another distribution, so check the model.
    - Divergences (NUTS): there is one, even in a step that `thin` drops. Raise `target_accept`.
    - BFMI (NUTS alone): below 0.3. Reparameterise.

    One chain, fewer than eight draws, and non-finite draws never pass. The limits on R-hat and on
    the constraints widen with the number of quantities, so that each kind of check fails a healthy
    run about once in a thousand (Bonferroni).

    Args:
        fit: From `run_mcmc` or `bayesian_posterior`; or a result that holds one as its `fit`, an
            ArviZ tree, or a stock NumPyro `MCMC`. An `Ensemble` keeps its own verdict.
        maxent: The distribution whose constraints the draws should meet. A fit of one
            already records it.
        variables: Judge the mixing of only these, such as summaries that a symmetry of the model
            leaves unchanged.

    Notes:
        Every variable is judged, and the squares of continuous ones, because a chain can mix well
        in the mean and badly in the variance.

        For a `MaxEnt` the constraints are the variances, the couplings, and the means of w, I and
        Q. Past 32 contexts, each context's off-diagonal couplings are checked as their mean. With
        ``neurons=N``, each constraint is averaged over the neurons.

        For a `NonlinearMaxEnt` they are the variances, and the responses' relative squared
        ``error``, for which the tolerance is an upper limit. Noise would inflate a squared error,
        so it is estimated from products of the means of 32 stretches of the chains, and can come
        out negative. Each MCSE includes the solver's own, from ``maxent.verification``.
    """
    tree = as_fit(fit)
    maxent = maxent_of(tree) if maxent is None else require_maxent(maxent)
    posterior = posterior_of(tree)
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    with np.errstate(invalid="ignore", over="ignore"):  # non-finite draws are reported below
        if maxent is not None:
            posterior = maxent.draw_checks.prepared(posterior, maxent)
        series = judged_series(tree, posterior if maxent else None, variables)
        table = pd.concat(map(mixing_table, series))
        problems = list(mixing_problems(table, chains, draws))
        if offers(fit, "problems"):  # a result with its own checks, which suit its few draws
            problems = list(fit.problems)
        if maxent is not None:
            constraints = maxent.draw_checks.constraint_table(posterior, maxent)
            problems += _constraint_problems(constraints, maxent.draw_checks.REMEDY)
            rows = [*table.index.difference(constraints.index, sort=False), *constraints.index]
            table = constraints.combine_first(table).loc[rows]

    dynamics, left_out = Dynamics.of(tree), unjudged(posterior, series)
    return Diagnosis(
        (*problems, *dynamics.problems()),
        table.reindex(columns=_COLUMNS).astype(float).rename_axis("quantity"),
        dynamics.divergences,
        dynamics.bfmi,
        unchecked=(*_unchecked(left_out), *dynamics.unchecked()),
        unjudged=tuple(name for names in left_out.values() for name in names),
    )


def _constraint_problems(table: pd.DataFrame, remedy: str) -> Iterator[str]:
    miss = table["z"].abs()
    limit = max(norm.isf(FALSE_ALARMS / 2 / max(miss.count(), 1)), 4.0)
    if (off := miss > limit).any():
        worst = table.loc[miss.idxmax()]
        yield (
            f"{listing(table.index[off])}: the draws miss a constraint. {worst.name} averages "
            f"{worst['mean']:.4g} against a target of {worst['target']:.4g}, {miss.max():.1f} MCSE "
            f"away where chance allows {limit:.1f}. They do not follow the maximum-entropy "
            f"distribution: {remedy}"
        )


def _unchecked(left_out: dict[str, list[str]]) -> Iterator[str]:
    for reason, names in left_out.items():
        if names:
            yield f"{listing(names, _LISTED)}: not judged, {reason}."
