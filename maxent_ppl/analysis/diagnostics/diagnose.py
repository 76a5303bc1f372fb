"""`diagnose`: convergence checks for a fit, and tests of its draws against known constraints."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.stats import norm

from maxent_ppl.inference.fits import FitLike, as_fit, posterior_of
from maxent_ppl.inference.hmc_diagnostics import HMCDiagnostics
from maxent_ppl.inference.mixing import FALSE_ALARMS, mixing_problems, mixing_table
from maxent_ppl.inference.quantities import judged_series, unjudged
from maxent_ppl.nulls.fits import maxent_of
from maxent_ppl.nulls.interface import AnyMaxEnt, require_maxent
from maxent_ppl.support.formatting import listing
from maxent_ppl.support.results import offers

from .diagnosis import Diagnosis

_COLUMNS = ["mean", "sd", "mcse", "r_hat", "ess_bulk", "ess_tail", "flips", "target", "z"]
_MAX_NAMES_LISTED = 12
_MIN_Z_LIMIT = 4.0  # a constraint never fails by fewer MCSE than this


def diagnose(
    fit: FitLike, maxent: AnyMaxEnt | None = None, *, variables: Sequence[str] | None = None
) -> Diagnosis:
    """Judge whether the chains converged, and whether they converged to the right distribution.

    These are the checks, each with the condition on which it fails and the remedy:

    - Stuck chains: a sampled quantity never changes in some chain. Use another kernel, or a longer
      warmup.
    - Flips: a discrete quantity changes its value fewer than 100 times. Use more draws, or raise
      `thin`.
    - Rank-normalised R-hat: it is above 1.01, and above what chance would give among this many
      quantities. Use a longer warmup. If that does not help, the chains are in different modes.
    - Bulk and tail effective sample size (ESS): either is below 400. Use more draws, or raise
      `thin`.
    - Constraints: a mean is further from its target than chance allows, and by at least 4 Monte
      Carlo standard errors (MCSE). The draws are from another distribution, so check the model.
    - Divergences, wherever NUTS is used: there is at least one, even in a step that `thin` drops.
      Raise `target_accept`.
    - The Bayesian fraction of missing information (BFMI), if NUTS is the only kernel: it is below
      0.3. Reparameterise the model.

    A fit never passes with only one chain, with fewer than eight draws, or with non-finite draws.
    The limits on R-hat and on the constraints have a Bonferroni correction for the number of
    quantities, so that each kind of check fails a healthy run about once in a thousand.

    Args:
        fit: The result of `run_mcmc` or `bayesian_posterior`, a result that holds one as its `fit`,
            an ArviZ tree, or a `numpyro.infer.MCMC` that has run. An `Ensemble` checks its own
            chains, and reports on them in `ok` and `problems`.
        maxent: The distribution whose constraints the draws should meet. It can be left out if the
            fit came from ``run_mcmc(maxent)``, which records it.
        variables: Judge the mixing of these variables only. This is useful for summaries that are
            invariant under a symmetry of the model.

    Notes:
        Every variable is judged, and so is the square of each continuous one, because a chain can
        mix well in the mean and badly in the variance.

        For a `MaxEnt`, the constraints are the variances, the couplings E[w D_c I_a], and the means
        of w, I and Q. With more than 32 contexts, each context's off-diagonal couplings are checked
        through their mean. For ``model(neurons=N)``, each constraint is averaged over the neurons.

        For a `NonlinearMaxEnt`, the constraints are the variances and the relative squared
        ``error`` of the responses, for which the tolerance is an upper limit. Monte Carlo noise
        would inflate a squared error. So the draws are split into 32 batches, and the error is
        estimated from products of different batches' means. That is unbiased, but can come out
        negative. Each MCSE includes the solver's own, from ``maxent.verification``.

    References:
        Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and
        localization: an improved R-hat for assessing convergence of MCMC", Bayesian Analysis 16(2),
        667-718.

        Betancourt (2016), "Diagnosing suboptimal cotangent disintegrations in Hamiltonian Monte
        Carlo", arXiv:1604.00695.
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
        if offers(fit, "problems"):  # this result has its own checks, suited to its few draws
            problems = list(fit.problems)
        if maxent is not None:
            constraints = maxent.draw_checks.constraint_table(posterior, maxent)
            problems += _constraint_problems(constraints, maxent.draw_checks.REMEDY)
            rows = [*table.index.difference(constraints.index, sort=False), *constraints.index]
            table = constraints.combine_first(table).loc[rows]

    hmc, left_out = HMCDiagnostics.of(tree), unjudged(posterior, series)
    return Diagnosis(
        (*problems, *hmc.problems()),
        table.reindex(columns=_COLUMNS).astype(float).rename_axis("quantity"),
        hmc.divergences,
        hmc.bfmi,
        unchecked=(*_unchecked(left_out), *hmc.unchecked()),
        unjudged=tuple(name for names in left_out.values() for name in names),
    )


def _constraint_problems(table: pd.DataFrame, remedy: str) -> Iterator[str]:
    miss = table["z"].abs()
    limit = max(norm.isf(FALSE_ALARMS / 2 / max(miss.count(), 1)), _MIN_Z_LIMIT)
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
            yield f"{listing(names, _MAX_NAMES_LISTED)}: not judged, {reason}."
